//! Strings between Rust's UTF-8 and the database's encoding, and names made safe for SQL.

use pgrx::pg_sys::{self, pg_enc};
use std::borrow::Cow;
use std::ffi::{CStr, c_char};

fn needs_conversion(bytes: &[u8]) -> bool {
    // SAFETY: reads a setting of this backend.
    !bytes.is_ascii()
        && !matches!(unsafe { pg_sys::GetDatabaseEncoding() } as u32, pg_enc::PG_UTF8 | pg_enc::PG_SQL_ASCII)
}

fn converted(bytes: &[u8], convert: unsafe fn(*const c_char, i32, i32) -> *mut c_char) -> Cow<'_, [u8]> {
    if !needs_conversion(bytes) {
        return Cow::Borrowed(bytes);
    }
    // SAFETY: the encodings differ, so the result is a new, terminated string.
    let result = unsafe { CStr::from_ptr(convert(bytes.as_ptr().cast(), bytes.len() as i32, pg_enc::PG_UTF8 as i32)) };
    Cow::Owned(result.to_bytes().to_vec())
}

pub fn from_server(bytes: &[u8]) -> Cow<'_, str> {
    match converted(bytes, pg_sys::pg_server_to_any) {
        Cow::Borrowed(bytes) => String::from_utf8_lossy(bytes),
        Cow::Owned(bytes) => String::from_utf8_lossy(&bytes).into_owned().into(),
    }
}

pub fn to_server(text: &str) -> Cow<'_, [u8]> {
    converted(text.as_bytes(), pg_sys::pg_any_to_server)
}

/// # Safety
/// `pointer` is null, which gives an empty string, or a terminated string.
pub unsafe fn from_c(pointer: *const c_char) -> String {
    if pointer.is_null() {
        return String::new();
    }
    // SAFETY: the caller's promise.
    from_server(unsafe { CStr::from_ptr(pointer) }.to_bytes()).into_owned()
}

/// pgrx reads PostgreSQL's messages as UTF-8, so in another encoding only their ASCII can be trusted.
pub fn from_caught(message: &str) -> String {
    if needs_conversion(message.as_bytes()) { message.replace(|c: char| !c.is_ascii(), "?") } else { message.into() }
}

/// A terminated copy in the current memory context.
pub fn palloc_bytes(bytes: &[u8]) -> *mut c_char {
    // SAFETY: `pnstrdup` reads no more than the length given.
    unsafe { pg_sys::pnstrdup(bytes.as_ptr().cast(), bytes.len()) }
}

pub fn palloc(text: &str) -> *mut c_char {
    palloc_bytes(&to_server(text))
}

/// An identifier, in quotes if it needs them.
pub fn quoted(name: &str) -> String {
    // SAFETY: takes and returns a terminated string.
    unsafe { from_c(pg_sys::quote_identifier(palloc(name))) }
}

/// The start of a value, for a message.
pub fn excerpt(text: &str) -> String {
    const LONGEST: usize = 60;
    text.chars().take(LONGEST).chain(text.chars().nth(LONGEST).into_iter().flat_map(|_| "...".chars())).collect()
}
