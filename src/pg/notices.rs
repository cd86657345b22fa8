//! Messages that do not end a call, and the wording of amounts.

use super::error::{Code, send};
use pgrx::pg_sys;

pub fn notice(message: impl Into<String>, hint: Option<&str>) {
    send(
        pg_sys::NOTICE,
        Code::ERRCODE_SUCCESSFUL_COMPLETION,
        message.into(),
        hint,
    );
}

/// Sent only where `client_min_messages` or `log_min_messages` is `debug1` or lower.
pub fn debug(message: impl FnOnce() -> String) {
    // SAFETY: only reads those settings.
    if unsafe { pg_sys::message_level_is_interesting(pg_sys::DEBUG1.cast_signed()) } {
        send(pg_sys::DEBUG1, Code::ERRCODE_SUCCESSFUL_COMPLETION, message(), None);
    }
}

/// Unlike a notice, this reaches the server's log, where a scheduled job's owner can find it.
pub fn warning(message: impl Into<String>, hint: &str) {
    send(pg_sys::WARNING, Code::ERRCODE_WARNING, message.into(), Some(hint));
}

/// "1 row", "2 rows".
pub fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// Rounded up, in a form that `SET` accepts.
pub fn megabytes(bytes: usize) -> String {
    format!("{}MB", bytes.div_ceil(1 << 20))
}

/// Passes on what the core says of how it read the data.
pub fn remark(remark: mc_core::schema::Remark) {
    notice(remark.message, Some(&remark.hint));
}
