//! The server's own settings: recording those that give a query its meaning, and changing some for one piece of work.

use super::error::Result;
use super::lists::oids;
use super::session::schema_name;
use super::text;
use super::workers::check_for_interrupts;
use pgrx::pg_sys;
use std::collections::BTreeMap;

/// The settings, besides `search_path`, that change what a query's text means.
const MEANING: [&str; 4] = ["DateStyle", "IntervalStyle", "TimeZone", "standard_conforming_strings"];

/// Under these, a value's text reads back as the same value on any server. An ISO timestamp has its zone's offset.
pub const PORTABLE_TEXT: [(&str, &str); 6] = [
    ("DateStyle", "ISO, YMD"),
    ("IntervalStyle", "postgres"),
    ("extra_float_digits", "3"),
    ("lc_monetary", "C"),
    ("array_nulls", "on"),
    ("search_path", "pg_catalog"),
];

pub type Settings = BTreeMap<String, String>;

/// The settings under which a query would mean later what it means now.
pub fn current() -> Settings {
    // SAFETY: the list holds the OIDs of schemas.
    let schemas = unsafe { oids(pg_sys::fetch_search_path(false)) }.into_iter();
    // Temporary tables come last, so that a later caller's cannot stand in for the source's.
    let path = schemas
        .map(schema_name)
        .filter(|name| name != "pg_temp")
        .chain(["pg_temp".into()]);
    let others = MEANING.map(|name| (name.into(), setting(name)));
    others
        .into_iter()
        .chain([("search_path".into(), path.collect::<Vec<_>>().join(", "))])
        .collect()
}

pub fn has_setting(name: &str) -> bool {
    // SAFETY: takes a terminated string, and is told to raise no error.
    !unsafe { pg_sys::GetConfigOption(text::palloc(name), true, false) }.is_null()
}

fn setting(name: &str) -> String {
    // SAFETY: the setting exists, and its value is a terminated string.
    unsafe { text::from_c(pg_sys::GetConfigOption(text::palloc(name), false, false)) }
}

/// Lasts until the present level of settings ends.
fn set(name: &str, value: &str) {
    use pg_sys::{GucAction::GUC_ACTION_SAVE, GucContext::PGC_USERSET, GucSource::PGC_S_SESSION};
    if setting(name) != value {
        let (name, value) = (text::palloc(name), text::palloc(value));
        // SAFETY: takes terminated strings, and raises an error for a bad value.
        unsafe { pg_sys::set_config_option(name, value, PGC_USERSET, PGC_S_SESSION, GUC_ACTION_SAVE, true, 0, false) };
    }
}

/// For use inside [`super::session::as_owner`], which undoes it.
pub fn apply(settings: &Settings) {
    settings
        .iter()
        .filter(|(name, _)| *name == "search_path" || MEANING.contains(&name.as_str()))
        .for_each(|(name, value)| set(name, value));
}

/// Runs `work` under these settings.
pub fn with_settings<T>(settings: &[(&str, &str)], work: impl FnOnce() -> Result<T>) -> Result<T> {
    // SAFETY: undone below, or by the abort that follows an error.
    let level = unsafe { pg_sys::NewGUCNestLevel() };
    settings.iter().for_each(|(name, value)| set(name, value));
    let result = work()?;
    // SAFETY: restores what was saved above.
    unsafe { pg_sys::AtEOXact_GUC(false, level) };
    Ok(result)
}

/// Runs `work`, which fails if it would have to wait for a lock.
pub fn without_waiting<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    with_settings(&[("lock_timeout", "1ms")], || {
        let result = work()?;
        // A timeout that fell due just as its lock was granted is raised here, and not in the caller.
        check_for_interrupts();
        Ok(result)
    })
}
