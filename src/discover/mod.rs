//! Finding blocks: SVP as published, and the seeds, refinement and tests that the default method adds.

pub mod describe;
mod estimators;
pub mod evidence;
pub mod groups;
pub mod refine;
pub mod search;
pub mod seeds;
pub mod support;
pub mod svp;
mod two_means;
