//! The `targeted_mc.*` settings.

use pgrx::{GucContext, GucFlags, GucRegistry, GucSetting, pg_sys};
use std::time::Duration;

const MOST_AUTOMATIC_THREADS: usize = 8;

static THREADS: GucSetting<i32> = GucSetting::<i32>::new(0);
static MAX_MEMORY_KB: GucSetting<i32> = GucSetting::<i32>::new(4 << 20);
static MAX_OUTPUT_CELLS: GucSetting<i32> = GucSetting::<i32>::new(100_000_000);
static PROGRESS_MS: GucSetting<i32> = GucSetting::<i32>::new(5000);

pub fn define() {
    use GucContext::{Suset, Userset};
    let define = |name, meaning, setting, (least, most), context, flags| {
        GucRegistry::define_int_guc(name, meaning, c"", setting, least, most, context, flags);
    };
    let meaning = c"Worker threads for a fit; 0 is the cores available, at most 8.";
    define(
        c"targeted_mc.threads",
        meaning,
        &THREADS,
        (0, 256),
        Userset,
        GucFlags::empty(),
    );
    let meaning = c"The most memory that one call may use.";
    define(
        c"targeted_mc.max_memory",
        meaning,
        &MAX_MEMORY_KB,
        (64, i32::MAX),
        Suset,
        GucFlags::UNIT_KB,
    );
    let meaning = c"The most cells that targeted_complete returns without a list of cells.";
    define(
        c"targeted_mc.max_output_cells",
        meaning,
        &MAX_OUTPUT_CELLS,
        (0, i32::MAX),
        Userset,
        GucFlags::empty(),
    );
    let meaning = c"The interval between progress notices; 0 turns them off.";
    define(
        c"targeted_mc.progress",
        meaning,
        &PROGRESS_MS,
        (0, i32::MAX),
        Userset,
        GucFlags::UNIT_MS,
    );

    #[cfg(feature = "pg14")]
    use pg_sys::EmitWarningsOnPlaceholders as reserve_prefix;
    #[cfg(not(feature = "pg14"))]
    use pg_sys::MarkGUCPrefixReserved as reserve_prefix;
    // SAFETY: takes a terminated string, and copies it.
    unsafe { reserve_prefix(c"targeted_mc".as_ptr()) };
}

pub fn threads() -> usize {
    match THREADS.get() {
        0 => std::thread::available_parallelism()
            .map_or(1, usize::from)
            .min(MOST_AUTOMATIC_THREADS),
        threads => threads as usize,
    }
}

/// In bytes.
pub fn max_memory() -> usize {
    MAX_MEMORY_KB.get() as usize * 1024
}

pub fn max_output_cells() -> usize {
    MAX_OUTPUT_CELLS.get() as usize
}

pub fn progress() -> Option<Duration> {
    Some(Duration::from_millis(PROGRESS_MS.get() as u64)).filter(|interval| !interval.is_zero())
}
