//! A replay window that many threads update without a lock.

use std::sync::atomic::{AtomicU64, Ordering};

use super::Reason;

/// Each slot holds a block number in its upper half and a bit for each of that block's 32 packet
/// numbers in its lower half. A slot's block only ever rises, so no number is accepted twice.
pub struct Window<const SLOTS: usize>([AtomicU64; SLOTS]);

impl<const SLOTS: usize> Default for Window<SLOTS> {
    fn default() -> Self {
        Window([const { AtomicU64::new(0) }; SLOTS])
    }
}

impl<const SLOTS: usize> Window<SLOTS> {
    /// Records a packet number, unless it has been seen or has fallen out of the window.
    pub fn accept(&self, pn: u32) -> Result<(), Reason> {
        let (block, bit) = (u64::from(pn / 32), 1 << (pn % 32));
        let slot = &self.0[block as usize % SLOTS];
        let mut seen = slot.load(Ordering::Relaxed);
        loop {
            let next = match (seen >> 32).cmp(&block) {
                std::cmp::Ordering::Less => block << 32 | bit,
                std::cmp::Ordering::Equal if seen & bit == 0 => seen | bit,
                std::cmp::Ordering::Equal => return Err(Reason::Replayed),
                std::cmp::Ordering::Greater => return Err(Reason::TooLate),
            };
            match slot.compare_exchange_weak(seen, next, Ordering::Relaxed, Ordering::Relaxed) {
                Ok(_) => return Ok(()),
                Err(changed) => seen = changed,
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    #[test]
    fn accepts_each_number_once_and_all_within_the_window() {
        let mut random = fastrand::Rng::with_seed(1);
        let (window, mut seen, mut highest) = (Window::<1024>::default(), HashSet::new(), 0);
        for step in 0..200_000u32 {
            let pn = (step * 2).saturating_sub(random.u32(..50_000));
            if window.accept(pn).is_ok() {
                assert!(seen.insert(pn), "{pn} was accepted twice");
                highest = highest.max(pn);
            } else {
                assert!(seen.contains(&pn) || highest - pn > 32_768 - 32, "{pn} was refused");
            }
        }
        assert_eq!(window.accept(u32::MAX), Ok(()));
        assert_eq!(window.accept(u32::MAX), Err(Reason::Replayed));
        assert_eq!(window.accept(u32::MAX - 32_768), Err(Reason::TooLate));
    }

    #[test]
    fn racing_threads_accept_each_number_once_between_them() {
        let window = Window::<1024>::default();
        let race = || (1..30_000).filter(|&pn| window.accept(pn).is_ok()).count();
        let accepted: usize = std::thread::scope(|scope| {
            [(); 4].map(|()| scope.spawn(race)).map(|thread| thread.join().unwrap()).iter().sum()
        });
        assert_eq!(accepted, 29_999);
    }
}
