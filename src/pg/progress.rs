//! Shows what a long call is doing.

use super::notices::{debug, notice};
use super::settings;
use mc_numeric::control::Progress;
use pgrx::pg_sys;
use std::ffi::CStr;
use std::time::Instant;

/// Says how a long call is getting on: in notices, at the interval that `targeted_mc.progress` sets; to other
/// connections, by the phase in `pg_stat_activity.application_name`; and in a debug message as each phase begins.
pub struct Reporter {
    last: Instant,
    shown: &'static str,
}

impl Reporter {
    pub fn start() -> Self {
        Self {
            last: Instant::now(),
            shown: "",
        }
    }

    /// As [`Self::tick`], when other work may have shown its own phase since the last.
    pub fn resume(&mut self, phase: &'static str, detail: impl FnOnce() -> String) {
        self.shown = "";
        self.tick(phase, detail);
    }

    /// For work on the backend's own thread, where every phase has a tick.
    pub fn tick(&mut self, phase: &'static str, detail: impl FnOnce() -> String) {
        if self.shown != phase {
            announce(phase);
        }
        self.sample(phase, detail);
    }

    /// For the workers' phase of the moment. It is not announced, since others may have passed unseen.
    pub fn sample(&mut self, phase: &'static str, detail: impl FnOnce() -> String) {
        if std::mem::replace(&mut self.shown, phase) != phase {
            show_phase(Some(phase));
        }
        if settings::progress().is_some_and(|interval| self.last.elapsed() >= interval) {
            let detail = detail();
            let comma = if detail.is_empty() { "" } else { ", " };
            notice(format!("targeted_mc: {phase}{comma}{detail}"), None);
            self.last = Instant::now();
        }
    }
}

impl Drop for Reporter {
    fn drop(&mut self) {
        show_phase(None);
    }
}

/// Says in a debug message that a phase has begun.
pub(super) fn announce(phase: &str) {
    debug(|| format!("targeted_mc: began {phase}"));
}

/// Puts the phase after the connection's own name, in what other connections see. The setting itself is not changed.
fn show_phase(phase: Option<&str>) {
    /// A longer name would push the phase out of the 63 bytes that are shown.
    const LONGEST_NAME: usize = 22;
    // This also runs while an error unwinds, and it cannot fail, so it needs none of pgrx's handling.
    unsafe extern "C" {
        fn pgstat_report_appname(name: *const std::ffi::c_char);
    }
    // SAFETY: the setting is null or a terminated string.
    let own = unsafe {
        pg_sys::application_name
            .as_ref()
            .map_or(&[][..], |name| CStr::from_ptr(name).to_bytes())
    };
    let shown = match phase {
        Some(phase) => [
            &own[..own.len().min(LONGEST_NAME)],
            b" [targeted_mc: ",
            phase.as_bytes(),
            b"]\0",
        ]
        .concat(),
        None => [own, b"\0"].concat(),
    };
    // SAFETY: takes a terminated string, and copies it.
    unsafe { pgstat_report_appname(shown.as_ptr().cast()) };
}

/// Empty in a phase that counts no iterations, where the error is an earlier phase's.
pub(super) fn describe(Progress { iteration, error, .. }: Progress) -> String {
    error.filter(|_| iteration > 0).map_or(String::new(), |error| {
        format!("iteration {iteration}, relative error {error:.3e}")
    })
}
