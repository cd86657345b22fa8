//! Memory for what PostgreSQL allocates during one step of a long loop.

use super::error::Result;
use super::workers::check_for_interrupts;
use pgrx::pg_sys;

/// A child of the current context. Unless it is freed, as after an error, it ends with that.
pub struct Scratch(pg_sys::MemoryContext);

impl Scratch {
    pub fn new() -> Self {
        let first = pg_sys::ALLOCSET_DEFAULT_INITSIZE as usize;
        let most = pg_sys::ALLOCSET_DEFAULT_MAXSIZE as usize;
        let name = c"targeted_mc row".as_ptr();
        // SAFETY: the name is static, and the sizes are the usual ones.
        Self(unsafe { pg_sys::AllocSetContextCreateInternal(pg_sys::CurrentMemoryContext, name, 0, first, most) })
    }

    /// Frees what `step` allocates. After an error it is PostgreSQL's abort that restores the current context.
    #[inline]
    pub fn run(&self, step: impl FnOnce() -> Result<()>) -> Result<()> {
        // SAFETY: the context is live.
        let outer = unsafe { pg_sys::MemoryContextSwitchTo(self.0) };
        step()?;
        // SAFETY: a step returns nothing, so nothing points into the context any more.
        unsafe {
            pg_sys::MemoryContextSwitchTo(outer);
            if !(*self.0).isReset {
                pg_sys::MemoryContextReset(self.0);
            }
        }
        Ok(())
    }

    /// Runs a single step.
    pub fn once(step: impl FnOnce() -> Result<()>) -> Result<()> {
        let scratch = Self::new();
        scratch.run(step)?;
        scratch.free();
        Ok(())
    }

    /// Runs a step for each item, with a check for a cancel. What `make` gives must not point into PostgreSQL's memory.
    pub fn map<I, T>(items: impl Iterator<Item = I>, mut make: impl FnMut(I) -> T) -> Result<Vec<T>> {
        let (mut all, scratch) = (Vec::with_capacity(items.size_hint().0), Self::new());
        for item in items {
            check_for_interrupts();
            scratch.run(|| {
                all.push(make(item));
                Ok(())
            })?;
        }
        scratch.free();
        Ok(all)
    }

    pub fn free(self) {
        // SAFETY: the context is ours, and is not the current one.
        unsafe { pg_sys::MemoryContextDelete(self.0) };
    }
}
