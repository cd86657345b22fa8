//! Takes rows from the executor, and hands each to a closure.

use super::{Column, Row};
use crate::pg::error::{Code, Result, SqlError, catch};
use crate::pg::scratch::Scratch;
use pgrx::pg_sys;

#[repr(C)]
struct Receiver<'a> {
    /// First, so that PostgreSQL's pointer to it is a pointer to the whole.
    base: pg_sys::DestReceiver,
    columns: &'a [Column],
    each: &'a mut dyn FnMut(&Row) -> Result<()>,
    scratch: Scratch,
    outcome: Result<()>,
}

pub fn columns_changed() -> SqlError {
    let message = "the source's columns changed during the call";
    SqlError::new(Code::ERRCODE_DATATYPE_MISMATCH, message, "Run it again.")
}

/// Runs `action` on the receiver that starts at `base`. If that fails, this stops the executor.
///
/// # Safety
/// `base` is from [`receiving`], and the caller is the executor or holds nothing that has a destructor.
#[inline]
unsafe fn act(base: *mut pg_sys::DestReceiver, action: impl FnOnce(&mut Receiver) -> Result<()>) {
    // SAFETY: the caller's promise.
    let receiver = unsafe { &mut *base.cast::<Receiver>() };
    if let Err(error) = catch(|| action(receiver)) {
        receiver.outcome = Err(error);
        // The error that is raised only stops the executor; `receiving` reports the real one.
        // SAFETY: nothing here is left to drop, and the frames above PostgreSQL's catch the error and unwind.
        unsafe { SqlError::new(Code::ERRCODE_INTERNAL_ERROR, "", "").raise() }
    }
}

/// A statement is planned again if a table has changed since it was prepared, and may then give other types.
unsafe extern "C-unwind" fn start(base: *mut pg_sys::DestReceiver, _: i32, description: pg_sys::TupleDesc) {
    // SAFETY: the executor describes the rows that it is about to send. The wrapper does not take ownership.
    let description = unsafe { pgrx::PgTupleDesc::from_pg_unchecked(description) };
    let types: Vec<_> = description.iter().map(|attribute| attribute.atttypid).collect();
    drop(description);
    let check = move |receiver: &mut Receiver| {
        let expected = receiver.columns.iter().map(|column| column.declared.0);
        expected.eq(types).then_some(()).ok_or_else(columns_changed)
    };
    // SAFETY: the executor calls this, and `check` has been dropped by the time that an error is raised.
    unsafe { act(base, check) }
}

unsafe extern "C-unwind" fn receive(slot: *mut pg_sys::TupleTableSlot, base: *mut pg_sys::DestReceiver) -> bool {
    unsafe extern "C-unwind" {
        // pgrx's binding would set up an error handler for every row.
        fn slot_getsomeattrs_int(slot: *mut pg_sys::TupleTableSlot, count: i32);
    }
    // SAFETY: `start` has checked the slot's columns, and nothing here has a destructor for an error to skip.
    unsafe {
        let count = (&*base.cast::<Receiver>()).columns.len();
        if ((*slot).tts_nvalid as usize) < count {
            slot_getsomeattrs_int(slot, count as i32);
        }
    }
    let hand_over = |receiver: &mut Receiver| {
        // SAFETY: the slot's values last until the executor goes on.
        let row = unsafe { Row::of(slot, receiver.columns) };
        receiver.scratch.run(|| (receiver.each)(&row))
    };
    // SAFETY: the executor calls this.
    unsafe { act(base, hand_over) };
    true
}

unsafe extern "C-unwind" fn stop(_: *mut pg_sys::DestReceiver) {}

/// Lends `run` a receiver for rows of these `columns`. What `each` allocates is freed after each row.
pub fn receiving(
    columns: &[Column],
    each: &mut dyn FnMut(&Row) -> Result<()>,
    run: impl FnOnce(*mut pg_sys::DestReceiver) -> Result<()>,
) -> Result<()> {
    let base = pg_sys::DestReceiver {
        receiveSlot: Some(receive),
        rStartup: Some(start),
        rShutdown: Some(stop),
        rDestroy: Some(stop),
        // SPI counts the rows of its own kind of receiver, and skips the work for `DestNone`.
        mydest: pg_sys::CommandDest::DestTuplestore,
    };
    let mut receiver = Receiver {
        base,
        columns,
        each,
        scratch: Scratch::new(),
        outcome: Ok(()),
    };
    let ran = catch(|| run((&raw mut receiver).cast()));
    receiver.outcome.and(ran)?;
    receiver.scratch.free();
    Ok(())
}
