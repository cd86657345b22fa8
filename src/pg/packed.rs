//! Many `text` values side by side, which saves allocating each.

use super::datum::Value;
use pgrx::pg_sys::{self, Datum};

/// Where a value lies in its [`Texts`].
#[derive(Clone, Copy)]
pub struct Packed(usize);

#[derive(Default)]
pub struct Texts {
    /// Each value's header starts a word, as PostgreSQL requires.
    words: Vec<u32>,
}

impl Texts {
    pub fn bytes(&self) -> usize {
        size_of_val(&self.words[..])
    }

    /// Keeps the text form of `value`.
    pub fn add(&mut self, value: Value) -> Packed {
        match value.integer() {
            Some(number) => self.add_bytes(itoa::Buffer::new().format(number).as_bytes()),
            None => self.add_bytes(&value.text_form()),
        }
    }

    fn add_bytes(&mut self, content: &[u8]) -> Packed {
        let start = self.words.len();
        self.words
            .resize(start + 1 + content.len().div_ceil(size_of::<u32>()), 0);
        bytemuck::cast_slice_mut(&mut self.words[start + 1..])[..content.len()].copy_from_slice(content);
        let header = self.words[start..].as_mut_ptr().cast();
        // SAFETY: the first word is the header's.
        unsafe { pgrx::set_varsize_4b(header, (pg_sys::VARHDRSZ + content.len()) as i32) };
        Packed(start)
    }

    /// Valid until more is added.
    #[inline]
    pub fn datum(&self, text: Packed) -> Datum {
        Datum::from(self.words[text.0..].as_ptr())
    }
}
