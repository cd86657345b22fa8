//! Strings between Rust's UTF-8 and the database's encoding, and names made safe for SQL.

use pgrx::pg_sys::{self, pg_enc};
use std::borrow::Cow;
use std::ffi::{CStr, c_char};

/// SQL_ASCII allows any bytes. In Rust, one that is not UTF-8 is this private-use character plus its value.
const RAW_BYTES: u32 = 0x10_ff00;

fn encoding() -> u32 {
    // SAFETY: reads a setting of this backend.
    unsafe { pg_sys::GetDatabaseEncoding() as u32 }
}

fn converted(bytes: &[u8], convert: unsafe fn(*const c_char, i32, i32) -> *mut c_char) -> Vec<u8> {
    // SAFETY: the encodings differ, so the result is a new, terminated string.
    unsafe {
        CStr::from_ptr(convert(
            bytes.as_ptr().cast(),
            bytes.len() as i32,
            pg_enc::PG_UTF8 as i32,
        ))
    }
    .to_bytes()
    .to_vec()
}

fn raw_byte(character: char) -> Option<u8> {
    u32::from(character).checked_sub(RAW_BYTES).map(|byte| byte as u8)
}

fn escape_raw_bytes(bytes: &[u8]) -> String {
    let stand_in = |&byte: &u8| char::from_u32(RAW_BYTES + u32::from(byte)).expect("these are characters");
    let mut text = String::new();
    for chunk in bytes.utf8_chunks() {
        for character in chunk.valid().chars() {
            match raw_byte(character) {
                Some(_) => text.extend(character.to_string().as_bytes().iter().map(stand_in)),
                None => text.push(character),
            }
        }
        text.extend(chunk.invalid().iter().map(stand_in));
    }
    text
}

fn restore_raw_bytes(text: &str) -> Vec<u8> {
    let bytes_of =
        |character: char| raw_byte(character).map_or_else(|| character.to_string().into(), |byte| vec![byte]);
    text.chars().flat_map(bytes_of).collect()
}

/// [`to_server`] gives the same bytes back.
pub fn from_server(bytes: &[u8]) -> Cow<'_, str> {
    match if bytes.is_ascii() { pg_enc::PG_UTF8 } else { encoding() } {
        pg_enc::PG_UTF8 => String::from_utf8_lossy(bytes),
        pg_enc::PG_SQL_ASCII => escape_raw_bytes(bytes).into(),
        _ => String::from_utf8_lossy(&converted(bytes, pg_sys::pg_server_to_any))
            .into_owned()
            .into(),
    }
}

pub fn to_server(text: &str) -> Cow<'_, [u8]> {
    match if text.is_ascii() { pg_enc::PG_UTF8 } else { encoding() } {
        pg_enc::PG_UTF8 => text.as_bytes().into(),
        pg_enc::PG_SQL_ASCII => restore_raw_bytes(text).into(),
        _ => converted(text.as_bytes(), pg_sys::pg_any_to_server).into(),
    }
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

/// A string, as SQL.
pub fn literal(text: &str) -> String {
    // SAFETY: takes and returns a terminated string.
    unsafe { from_c(pg_sys::quote_literal_cstr(palloc(text))) }
}

/// The start of a value, for a message.
pub fn excerpt(text: &str) -> String {
    const LONGEST: usize = 60;
    text.chars()
        .take(LONGEST)
        .chain(text.chars().nth(LONGEST).into_iter().flat_map(|_| "...".chars()))
        .collect()
}
