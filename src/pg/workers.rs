//! Runs the numeric core on worker threads, while the backend's thread answers interrupts and reports progress.

use super::caught::guarded;
use super::error::{Result, notice};
use super::settings;
use mc_numeric::control::{self, Halt, Monitor, Progress};
use pgrx::pg_sys;
use std::ffi::CStr;
use std::time::Instant;

/// Bytes of input from which memory is given back between phases, and not only at the end.
const WORTH_TRIMMING: usize = 32 << 20;

/// Blocks every signal in this thread. New threads inherit that, so PostgreSQL's handlers never run in a worker.
struct BlockedSignals(libc::sigset_t);

impl BlockedSignals {
    fn new() -> Self {
        // SAFETY: signal sets are plain data, and both are ours to write.
        unsafe {
            let mut all = std::mem::zeroed();
            let mut before = std::mem::zeroed();
            libc::sigfillset(&raw mut all);
            libc::pthread_sigmask(libc::SIG_SETMASK, &raw const all, &raw mut before);
            Self(before)
        }
    }
}

impl Drop for BlockedSignals {
    fn drop(&mut self) {
        // SAFETY: restores the set that `new` saved.
        unsafe { libc::pthread_sigmask(libc::SIG_SETMASK, &raw const self.0, std::ptr::null_mut()) };
    }
}

/// Whether the next interrupt check would end the process, which does not unwind and so would not wait for workers.
fn must_exit() -> bool {
    // SAFETY: flags that signal handlers set, read as PostgreSQL reads them.
    unsafe {
        (&raw const pg_sys::ProcDiePending).read_volatile() != 0
            || (&raw const pg_sys::ClientConnectionLost).read_volatile() != 0
    }
}

#[inline]
pub fn check_for_interrupts() {
    unsafe extern "C-unwind" {
        fn ProcessInterrupts();
    }
    // SAFETY: this is `CHECK_FOR_INTERRUPTS`, which also raises the errors of a parallel query's workers.
    unsafe {
        if (&raw const pg_sys::InterruptPending).read_volatile() != 0 {
            guarded(|| ProcessInterrupts());
        }
    }
}

/// Says how a long call is getting on: in notices, at the interval that `targeted_mc.progress` sets, and to other
/// connections, by the phase in `pg_stat_activity.application_name`.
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

    pub fn tick(&mut self, phase: &'static str, detail: impl FnOnce() -> String) {
        if std::mem::replace(&mut self.shown, phase) != phase {
            show_phase(Some(phase));
        }
        if settings::progress().is_some_and(|interval| self.last.elapsed() >= interval) {
            notice(format!("targeted_mc: {phase}, {}", detail()), None);
            self.last = Instant::now();
        }
    }
}

impl Drop for Reporter {
    fn drop(&mut self) {
        show_phase(None);
    }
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

fn describe(Progress { iteration, error, .. }: Progress) -> String {
    format!(
        "iteration {iteration}{}",
        error.map_or(String::new(), |error| format!(", relative error {error:.3e}"))
    )
}

/// Runs `job`, which may use the memory limit less the `held` bytes that the caller has.
pub fn run<T: Send>(held: usize, job: impl FnOnce() -> T + Send) -> Result<T> {
    let (mut job, mut result) = (Some(job), None);
    supervise(held, &mut || result = job.take().map(|job| job()))?;
    Ok(result.ok_or(Halt::Stopped)?)
}

fn supervise(held: usize, job: &mut (dyn FnMut() + Send)) -> Result<()> {
    let _trim = TrimOnDrop;
    let mut blocked = Some(BlockedSignals::new());
    let mut reporter = Reporter::start();
    let mut phase = "";
    let mut watch = |monitor: &Monitor| {
        blocked.take();
        if must_exit() {
            monitor.stop();
        } else {
            check_for_interrupts();
            // What one phase has freed would otherwise add to the next one's peak.
            if std::mem::replace(&mut phase, monitor.progress().phase) != phase && held > WORTH_TRIMMING {
                drop(TrimOnDrop);
            }
            reporter.tick(if phase.is_empty() { "computing" } else { phase }, || {
                describe(monitor.progress())
            });
        }
    };
    let outcome = control::supervise(
        settings::threads(),
        settings::max_memory().saturating_sub(held),
        job,
        &mut watch,
    );
    drop(blocked);
    check_for_interrupts();
    Ok(outcome.map_err(|halt| match halt {
        Halt::OverBudget { need } => Halt::OverBudget { need: need + held },
        other => other,
    })?)
}

/// Gives freed memory back to the system. glibc would keep a pooled connection at the size of its largest fit.
pub struct TrimOnDrop;

impl Drop for TrimOnDrop {
    fn drop(&mut self) {
        #[cfg(target_env = "gnu")]
        // SAFETY: only releases free pages.
        unsafe {
            libc::malloc_trim(0);
        }
    }
}

/// Refuses a need that is past the memory limit.
pub fn require_within_limit(need: usize) -> Result<()> {
    if need > settings::max_memory() {
        Err(Halt::OverBudget { need }.into())
    } else {
        Ok(())
    }
}

/// Refuses, before it is allocated, memory that the backend's own thread is about to use.
pub fn require_memory(need: usize, of_which_new: usize) -> Result<()> {
    require_within_limit(need)?;
    if !control::system_grants(of_which_new) {
        Err(Halt::OutOfMemory { need: of_which_new }.into())
    } else {
        Ok(())
    }
}
