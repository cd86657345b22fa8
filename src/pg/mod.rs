//! All that knows PostgreSQL. Only the backend's own thread runs this code; fits run on [`workers`].
//!
//! A PostgreSQL error inside a `pg_sys` call unwinds as a Rust panic, so destructors run, and [`call`] raises it again.
//! The SQL declarations are written by hand in `sql/targeted_mc.sql`, because ids need the `"any"` pseudo-type.

#[cfg(target_os = "linux")]
mod allocator;
mod call;
mod caught;
mod citus;
mod datum;
mod environment;
mod error;
mod functions;
mod ids;
mod input;
mod lists;
mod memory;
mod notices;
mod output;
mod packed;
mod progress;
mod query;
mod remote;
mod scratch;
mod session;
mod settings;
mod shards;
mod snapshot;
mod source;
mod store;
mod text;
mod values;
mod wide;
mod workers;

use pgrx::pg_sys::panic::CaughtError;
use pgrx::prelude::*;

pgrx::pg_module_magic!();
pgrx::extension_sql_file!("../../sql/targeted_mc.sql");

#[pg_guard]
pub extern "C-unwind" fn _PG_init() {
    // pgrx's hook would capture a backtrace for every ordinary SQL error, and attach it to the message.
    std::panic::set_hook(Box::new(|panic| {
        if !panic.payload().is::<CaughtError>() {
            eprintln!("targeted_mc: {panic}");
        }
    }));
    settings::define();
    shards::install_planner_hook();
}

/// Marks a library that uses instructions which some processors lack. `tools/package.sh` refuses one.
#[cfg(any(target_feature = "sse3", all(target_os = "linux", target_feature = "crc")))]
#[unsafe(export_name = "targeted_mc_is_not_portable")]
static NOT_PORTABLE: u8 = 0;
