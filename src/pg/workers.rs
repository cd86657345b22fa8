//! Runs the numeric core on worker threads, while the backend's thread answers interrupts and reports progress.

use super::caught::guarded;
use super::error::Result;
use super::memory::TrimOnDrop;
use super::progress::{Reporter, announce, describe};
use super::settings;
use mc_numeric::control::{self, Halt, Monitor};
use pgrx::pg_sys;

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
            monitor.take_new_phases().into_iter().for_each(announce);
            reporter.sample(if phase.is_empty() { "computing" } else { phase }, || {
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
