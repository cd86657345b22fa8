//! Holds the backend's own thread to the memory limit, and gives freed memory back.

use super::error::Result;
use super::settings;
use mc_numeric::control::{self, Halt};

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
