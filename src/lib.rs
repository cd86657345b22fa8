//! Matrix completion and low-rank block discovery for PostgreSQL. `docs/code.md` is the tour.
//!
//! This crate is the SQL side. It rests on `mc_core` in `src/core`, and that on `mc_numeric` in `src/numeric`.
//! Neither of those knows PostgreSQL.

mod pg;
