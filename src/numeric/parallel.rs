//! Shares work among the threads of a job. Results come in the order of the work, whichever thread did it.
//!
//! For workers only, or inside [`serially`]: on the backend's thread these would start a pool that nothing stops.
//! Tasks reach rayon as trait objects, so that its machinery is compiled once and not for every loop.

use crate::control::{checkpoint, linger_until, wake_workers};
use std::cell::Cell;
use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Mutex, PoisonError};

thread_local! {
    static IS_SERIAL: Cell<bool> = const { Cell::new(false) };
}

/// Runs a job on this thread alone. It is for one that takes less time than starting workers would.
pub fn serially<T>(job: impl FnOnce() -> T) -> T {
    struct Restore(bool);
    impl Drop for Restore {
        fn drop(&mut self) {
            IS_SERIAL.set(self.0);
        }
    }
    let _restore = Restore(IS_SERIAL.replace(true));
    job()
}

/// Counts a task as ended, even if it unwinds.
struct Ended<'a>(&'a AtomicUsize);

impl Drop for Ended<'_> {
    fn drop(&mut self) {
        self.0.fetch_add(1, Ordering::Relaxed);
    }
}

fn run_tasks(count: usize, task: &(dyn Fn(usize) + Sync)) {
    if IS_SERIAL.get() {
        return (0..count).for_each(task);
    }
    if count < 2 || rayon::current_num_threads() == 1 {
        return (0..count).for_each(|number| {
            checkpoint();
            task(number);
        });
    }
    let begun = AtomicUsize::new(0);
    let ended = AtomicUsize::new(0);
    let take_tasks = || {
        let numbers = std::iter::repeat_with(|| begun.fetch_add(1, Ordering::Relaxed));
        for number in numbers.take_while(|&number| number < count) {
            let _ended = Ended(&ended);
            checkpoint();
            task(number);
        }
    };
    rayon::scope(|scope| {
        for _ in 1..count.min(rayon::current_num_threads()) {
            scope.spawn(|_| take_tasks());
        }
        wake_workers();
        take_tasks();
        linger_until(&|| ended.load(Ordering::Relaxed) == count);
    });
}

/// Runs two tasks side by side.
pub fn join<A: Send, B: Send>(first: impl FnOnce() -> A + Send, second: impl FnOnce() -> B + Send) -> (A, B) {
    let (mut a, mut b) = (None, None);
    let tasks: [Box<dyn FnOnce() + Send>; 2] = [Box::new(|| a = Some(first())), Box::new(|| b = Some(second()))];
    run_both(tasks);
    a.zip(b).expect("both tasks have run")
}

fn run_both(tasks: [Box<dyn FnOnce() + Send + '_>; 2]) {
    for_each(tasks, |task| task());
}

/// Runs a task for each item. An item should be worth some microseconds at least.
pub fn map<T: Send, U: Send>(items: impl IntoIterator<Item = T>, task: impl Fn(T) -> U + Sync) -> Vec<U> {
    let mut slots = Vec::new();
    for item in items {
        slots.push(Mutex::new((Some(item), None)));
    }
    run_tasks(slots.len(), &|number| {
        let mut slot = slots[number].lock().unwrap_or_else(PoisonError::into_inner);
        slot.1 = slot.0.take().map(&task);
    });
    let mut results = Vec::with_capacity(slots.len());
    for slot in slots {
        results.extend(slot.into_inner().unwrap_or_else(PoisonError::into_inner).1);
    }
    results
}

/// As [`map`], for tasks that give nothing.
pub fn for_each<T: Send>(items: impl IntoIterator<Item = T>, task: impl Fn(T) + Sync) {
    map(items, task);
}

/// `0..len`, in consecutive ranges of `run` numbers.
pub fn runs_of(len: usize, run: usize) -> impl Iterator<Item = Range<usize>> {
    (0..len)
        .step_by(run.max(1))
        .map(move |first| first..len.min(first + run.max(1)))
}

/// Computes something for each number in the `ranges`, a range to a task.
pub fn map_ranges<U: Send>(
    ranges: impl IntoIterator<Item = Range<usize>>,
    compute: impl Fn(usize) -> U + Sync,
) -> Vec<U> {
    let of_range = |range: Range<usize>| {
        let mut part = Vec::with_capacity(range.len());
        for number in range {
            checkpoint();
            part.push(compute(number));
        }
        part
    };
    concatenated(map(ranges, of_range))
}

/// Computes something for each number below `len`, `run` of them to a task.
pub fn tabulate<U: Send>(len: usize, run: usize, compute: impl Fn(usize) -> U + Sync) -> Vec<U> {
    map_ranges(runs_of(len, run), compute)
}

/// Changes each item, given its place, `run` of them to a task.
pub fn update<T: Send>(items: &mut [T], run: usize, change: impl Fn(usize, &mut T) + Sync) {
    for_each(items.chunks_mut(run.max(1)).enumerate(), |(number, items)| {
        for (place, item) in (number * run.max(1)..).zip(items) {
            checkpoint();
            change(place, item);
        }
    });
}

/// The parts, end to end.
pub fn concatenated<U>(parts: Vec<Vec<U>>) -> Vec<U> {
    let mut all = Vec::with_capacity(parts.iter().map(Vec::len).sum());
    for mut part in parts {
        all.append(&mut part);
    }
    all
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_serial_job_stays_on_its_thread() {
        let threads = serially(|| tabulate(1000, 1, |_| std::thread::current().id()));
        assert_eq!(threads, [std::thread::current().id(); 1000]);
        assert!(!IS_SERIAL.get());
    }

    #[test]
    fn results_keep_the_order_of_the_work() {
        for (len, run) in [(0, 0), (1, 5), (1000, 7), (1000, 1000)] {
            let squares: Vec<usize> = (0..len).map(|k| k * k).collect();
            assert_eq!(tabulate(len, run, |k| k * k), squares);
            let mut updated = vec![0; len];
            update(&mut updated, run, |place, item| *item = place * place);
            assert_eq!(updated, squares);
        }
        assert_eq!(join(|| 1, || "two"), (1, "two"));
    }
}
