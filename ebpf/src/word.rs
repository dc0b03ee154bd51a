//! Atomic operations on a word in a map, which Rust's BPF target does not offer.

use core::arch::asm;
use core::cell::UnsafeCell;

use baywall_common::rate::Word;

#[repr(transparent)]
pub struct MapWord(UnsafeCell<u64>);

// SAFETY: every access is one atomic instruction.
unsafe impl Sync for MapWord {}

impl MapWord {
    pub const fn new(value: u64) -> MapWord {
        MapWord(UnsafeCell::new(value))
    }
}

impl Word for MapWord {
    #[inline(always)]
    fn load(&self) -> u64 {
        // SAFETY: the word is aligned, so one load reads it whole.
        unsafe { self.0.get().read_volatile() }
    }

    #[inline(always)]
    fn replace(&self, old: u64, new: u64) -> bool {
        let found: u64;
        // SAFETY: BPF_CMPXCHG touches only the word and r0.
        unsafe {
            asm!(
                "r0 = cmpxchg_64({word} + 0, r0, {new})",
                word = in(reg) self.0.get(),
                new = in(reg) new,
                inout("r0") old => found,
            );
        }
        found == old
    }

    #[inline(always)]
    fn add(&self, amount: u64) {
        // SAFETY: BPF_ADD touches only the word.
        unsafe {
            asm!("lock *(u64 *)({word} + 0) += {amount}", word = in(reg) self.0.get(), amount = in(reg) amount);
        }
    }
}
