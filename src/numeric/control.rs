//! Runs a job on worker threads, and lets the caller stop it, watch it and bound its memory.
//!
//! A job stops by unwinding from [`checkpoint`], so numeric code carries no error plumbing.
//! Outside [`run`] there is no monitor, and every function here lets the work go on.

use std::any::Any;
use std::cell::OnceCell;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::mpsc::channel;
use std::sync::{Arc, Barrier, Condvar, Mutex, MutexGuard, PoisonError};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

const POLL_INTERVAL: Duration = Duration::from_millis(5);
/// How long a worker with nothing to do stays awake. Loops often follow each other sooner than a thread can be woken.
const LINGER: Duration = Duration::from_micros(50);
const HEADROOM: usize = 48 << 20;

/// Why a job ended without its result.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
pub enum Halt {
    #[error("the job was stopped")]
    Stopped,
    #[error("the job needs {need} bytes, more than its limit")]
    OverBudget { need: usize },
    #[error("the system refused {need} bytes")]
    OutOfMemory { need: usize },
    #[error("could not start worker threads: {0}")]
    NoThreads(String),
    #[error("{0} did not converge")]
    Numerical(&'static str),
    #[error("a worker failed: {0}")]
    Panicked(String),
}

impl Halt {
    /// The reason in an unwinding job's payload.
    pub fn from_unwind(payload: Box<dyn Any + Send>) -> Self {
        let message = payload
            .downcast_ref::<String>()
            .map(String::as_str)
            .or(payload.downcast_ref::<&str>().copied());
        let panicked = || Self::Panicked(message.unwrap_or("unknown panic").to_owned());
        payload.downcast_ref::<Self>().cloned().unwrap_or_else(panicked)
    }
}

/// How far a job has got.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Progress {
    pub phase: &'static str,
    pub iteration: usize,
    /// Root mean square of the residual, as a share of the values' own.
    pub error: Option<f64>,
}

/// What a job shares with the thread that waits for it.
pub struct Monitor {
    stop: AtomicBool,
    /// How many times there has been news for idle workers, which wait on `news`.
    announcements: Mutex<u64>,
    news: Condvar,
    progress: Mutex<Progress>,
    new_phases: Mutex<Vec<&'static str>>,
    reserved: AtomicUsize,
    memory_limit: usize,
}

impl Monitor {
    /// As last reported.
    pub fn progress(&self) -> Progress {
        *self.progress.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The phases entered since the last call, in order. [`Self::progress`] misses those that end between two looks.
    pub fn take_new_phases(&self) -> Vec<&'static str> {
        std::mem::take(&mut self.new_phases())
    }

    fn new_phases(&self) -> MutexGuard<'_, Vec<&'static str>> {
        self.new_phases.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Ends the job at its next checkpoint.
    pub fn stop(&self) {
        self.stop.store(true, Ordering::Relaxed);
        self.announce();
    }

    fn announcements(&self) -> MutexGuard<'_, u64> {
        self.announcements.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn announce(&self) {
        *self.announcements() += 1;
        self.news.notify_all();
    }

    /// Does the pool's work until the job ends, and sleeps while there is none.
    fn help(&self) {
        loop {
            let heard = *self.announcements();
            if linger_until(&|| self.stop.load(Ordering::Relaxed)) {
                return;
            }
            drop(self.news.wait_while(self.announcements(), |count| *count == heard));
        }
    }
}

thread_local! {
    static MONITOR: OnceCell<Arc<Monitor>> = const { OnceCell::new() };
}

fn with_monitor(action: impl FnOnce(&Monitor)) {
    MONITOR.with(|monitor| monitor.get().map(|monitor| action(monitor)));
}

/// Ends the job, by unwinding.
pub fn halt(reason: Halt) -> ! {
    resume_unwind(Box::new(reason))
}

/// Ends the job if it was told to stop. Long loops call this every few milliseconds.
pub fn checkpoint() {
    with_monitor(|monitor| {
        if monitor.stop.load(Ordering::Relaxed) {
            halt(Halt::Stopped);
        }
    });
}

fn update_progress(change: impl FnOnce(&mut Progress)) {
    checkpoint();
    with_monitor(|monitor| change(&mut monitor.progress.lock().unwrap_or_else(PoisonError::into_inner)));
}

/// Names what the job is doing now.
pub fn enter_phase(phase: &'static str) {
    update_progress(|progress| {
        if std::mem::replace(&mut progress.phase, phase) != phase {
            with_monitor(|monitor| monitor.new_phases().push(phase));
        }
        progress.iteration = 0;
    });
}

/// Counts an iteration, with its relative error.
pub fn finish_iteration(error: f64) {
    update_progress(|progress| {
        *progress = Progress {
            iteration: progress.iteration + 1,
            error: Some(error),
            ..*progress
        }
    });
}

/// Bytes counted against the job's limit until this is dropped.
#[must_use]
#[derive(Default)]
pub struct Reservation(usize);

impl Drop for Reservation {
    fn drop(&mut self) {
        with_monitor(|monitor| _ = monitor.reserved.fetch_sub(self.0, Ordering::Relaxed));
    }
}

/// Ends the job unless `bytes` more are within its limit and the system can give them.
pub fn reserve(bytes: usize) -> Reservation {
    with_monitor(|monitor| {
        let need = monitor
            .reserved
            .fetch_add(bytes, Ordering::Relaxed)
            .saturating_add(bytes);
        if need > monitor.memory_limit {
            halt(Halt::OverBudget { need });
        }
        if !system_grants(bytes) {
            halt(Halt::OutOfMemory { need });
        }
    });
    Reservation(bytes)
}

/// The bytes that the job may still reserve.
pub fn available() -> usize {
    let mut left = usize::MAX;
    with_monitor(|monitor| {
        left = monitor
            .memory_limit
            .saturating_sub(monitor.reserved.load(Ordering::Relaxed))
    });
    left
}

/// Asks for `bytes` of address space and some to spare, without touching it.
/// Small allocations cannot fail gracefully, so there must always be room for them.
pub fn system_grants(bytes: usize) -> bool {
    let mut probe = Vec::<u8>::new();
    let granted = probe.try_reserve_exact(bytes.saturating_add(HEADROOM)).is_ok();
    std::hint::black_box(&probe);
    granted
}

/// A zeroed buffer. If the system refuses it, or has little left afterwards, the job ends and the process lives.
pub fn zeroed<T: bytemuck::Zeroable>(len: usize) -> Vec<T> {
    let need = len.saturating_mul(size_of::<T>());
    let buffer = bytemuck::allocation::try_zeroed_vec(len)
        .ok()
        .filter(|_| need < HEADROOM / 32 || system_grants(need / 2));
    buffer.unwrap_or_else(|| halt(Halt::OutOfMemory { need }))
}

/// Wakes the workers that sleep, since there is work for them.
pub fn wake_workers() {
    with_monitor(Monitor::announce);
}

/// Does the pool's other work until `is_done`, or until there has been none for a while. Says which.
pub fn linger_until(is_done: &dyn Fn() -> bool) -> bool {
    let mut idle_since = Instant::now();
    while !is_done() {
        if rayon::yield_now() == Some(rayon::Yield::Executed) {
            idle_since = Instant::now();
        } else if idle_since.elapsed() > LINGER {
            return false;
        } else {
            std::thread::yield_now();
        }
    }
    true
}

/// Runs `job` on a pool of its own, while this thread calls `watch` at once, every few milliseconds, and at the end.
///
/// Every worker has finished when this returns, and also when `watch` unwinds through it.
pub fn run<T: Send>(
    threads: usize,
    memory_limit: usize,
    job: impl FnOnce() -> T + Send,
    mut watch: impl FnMut(&Monitor),
) -> Result<T, Halt> {
    let (mut job, mut result) = (Some(job), None);
    supervise(
        threads,
        memory_limit,
        &mut || result = job.take().map(|job| job()),
        &mut watch,
    )?;
    result.ok_or(Halt::Stopped)
}

/// Waits until threads have exited, which a scope does not. One that is still exiting keeps its heap, so the next job's
/// workers would open new heaps, and the process would grow.
struct JoinOnDrop(Vec<JoinHandle<()>>);

impl Drop for JoinOnDrop {
    fn drop(&mut self) {
        for thread in self.0.drain(..) {
            // A job's panic is caught and reported inside the pool.
            drop(thread.join());
        }
    }
}

/// [`run`] for any job, so that it is compiled once.
pub fn supervise(
    threads: usize,
    memory_limit: usize,
    job: &mut (dyn FnMut() + Send),
    watch: &mut dyn FnMut(&Monitor),
) -> Result<(), Halt> {
    struct StopOnDrop<'a>(&'a Monitor);
    impl Drop for StopOnDrop<'_> {
        fn drop(&mut self) {
            self.0.stop();
        }
    }

    let monitor = Arc::new(Monitor {
        stop: AtomicBool::new(false),
        announcements: Mutex::new(0),
        news: Condvar::new(),
        progress: Mutex::default(),
        new_phases: Mutex::default(),
        reserved: AtomicUsize::new(0),
        memory_limit,
    });
    let mut workers = JoinOnDrop(Vec::new());
    let start_worker = |worker: rayon::ThreadBuilder| {
        let monitor = Arc::clone(&monitor);
        workers.0.push(std::thread::Builder::new().spawn(move || {
            MONITOR.with(|slot| _ = slot.set(monitor));
            worker.run();
        })?);
        Ok(())
    };
    let pool = rayon::ThreadPoolBuilder::new()
        .num_threads(threads)
        .spawn_handler(start_worker)
        .build()
        .map_err(|error| Halt::NoThreads(error.to_string()))?;
    let job = Mutex::new(job);
    let (sender, receiver) = channel();
    let all_here = Barrier::new(threads);
    pool.in_place_scope(|scope| {
        scope.spawn_broadcast(|_, worker| {
            // A worker that took a task first could come here in the middle of it, and never go back.
            all_here.wait();
            if worker.index() == 0 {
                let mut job = job.lock().unwrap_or_else(PoisonError::into_inner);
                drop(sender.send(catch_unwind(AssertUnwindSafe(&mut **job))));
            }
            // The waiting thread stops the monitor however the job ends.
            monitor.help();
        });
        let _stop = StopOnDrop(&monitor);
        loop {
            watch(&monitor);
            if let Ok(outcome) = receiver.recv_timeout(POLL_INTERVAL) {
                // The job may have entered more phases since the last look.
                watch(&monitor);
                break outcome.map_err(Halt::from_unwind);
            }
        }
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::parallel::for_each;

    #[test]
    fn stop_ends_every_worker() {
        let endless = || {
            for_each(0..4, |_| {
                loop {
                    checkpoint()
                }
            })
        };
        assert_eq!(run(3, usize::MAX, endless, Monitor::stop), Err(Halt::Stopped));
    }

    #[test]
    fn workers_have_exited_when_a_job_returns() {
        static EXITED: AtomicUsize = AtomicUsize::new(0);
        struct SlowExit;
        impl Drop for SlowExit {
            fn drop(&mut self) {
                std::thread::sleep(Duration::from_millis(50));
                EXITED.fetch_add(1, Ordering::Relaxed);
            }
        }
        thread_local!(static AT_EXIT: SlowExit = const { SlowExit });
        assert_eq!(run(2, usize::MAX, || AT_EXIT.with(|_| ()), |_| {}), Ok(()));
        assert_eq!(EXITED.load(Ordering::Relaxed), 1);
    }

    #[test]
    fn the_watcher_learns_of_every_phase_however_short() {
        let job = || ["a", "b", "b", "a", "c"].into_iter().for_each(enter_phase);
        let mut seen = Vec::new();
        assert_eq!(
            run(2, usize::MAX, job, |monitor| seen.extend(monitor.take_new_phases())),
            Ok(())
        );
        assert_eq!(seen, ["a", "b", "a", "c"]);
    }

    #[test]
    fn panic_becomes_an_error() {
        let outcome = run(2, usize::MAX, || for_each(0..4, |k| assert!(k != 3, "bad")), |_| {});
        assert_eq!(outcome, Err(Halt::Panicked("bad".into())));
    }

    #[test]
    fn memory_is_refused_by_the_limit_and_by_the_system() {
        assert_eq!(
            run(1, 100, || drop((reserve(60), reserve(50))), |_| {}),
            Err(Halt::OverBudget { need: 110 })
        );
        assert_eq!(
            run(
                1,
                100,
                || [60, 50].into_iter().for_each(|bytes| drop(reserve(bytes))),
                |_| {}
            ),
            Ok(())
        );
        let need = 1 << 60;
        assert_eq!(
            run(1, usize::MAX, || drop(reserve(need)), |_| {}),
            Err(Halt::OutOfMemory { need })
        );
        assert_eq!(
            run(1, usize::MAX, || zeroed::<u8>(need), |_| {}),
            Err(Halt::OutOfMemory { need })
        );
    }
}
