//! One limit on the events of every window, divided among sources.
//!
//! The pool remembers each event for one window, so the limit holds wherever a window begins.
//! A source's reserve is never lent: the sum over all sources of the greater of reserve and use
//! stays within the size. What no source has reserved is the spare.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};

use baywall_common::Nanos;

use crate::stage::NEVER;

#[derive(Default)]
pub struct Pool {
    size: u32,
    window: Nanos,
    /// By the source's slot.
    accounts: Vec<Account>,
    /// Oldest first. Each is of at least one event, so there are at most `size`.
    grants: VecDeque<Grant>,
    used: u32,
    /// The sum of every account's claim.
    claimed: u32,
    /// The slots that were refused of late.
    hungry: Vec<usize>,
}

#[derive(Clone, Copy, Default)]
pub struct Share {
    pub reserve: u32,
    pub weight: u32,
}

#[derive(Clone, Copy, Default)]
struct Account {
    share: Share,
    used: u32,
    served_at: Nanos,
    /// Its part of the spare is kept for it until then, even while it waits for a confirm and so
    /// asks for nothing.
    hungry_until: Option<Nanos>,
}

struct Grant {
    at: Nanos,
    slot: usize,
    events: u32,
}

impl Pool {
    /// Sets the terms, and keeps what has been granted. `shares` never gets shorter.
    pub fn configure(&mut self, size: u32, window: Nanos, shares: &[Share]) {
        (self.size, self.window) = (size, window);
        self.accounts.resize(shares.len(), Account::default());
        for (account, share) in self.accounts.iter_mut().zip(shares) {
            account.share = *share;
        }
        self.claimed = self.accounts.iter().map(Account::claim).sum();
    }

    /// How many of `wanted` events the source may send now.
    pub fn allowance(&mut self, slot: usize, wanted: u32, now: Nanos) -> u32 {
        self.expire(now);
        let account = &self.accounts[slot];
        let own = account.share.reserve.saturating_sub(account.used).min(wanted);
        // After a reload, old grants and new reserves may come to more than the size.
        (own + self.loan(slot, wanted - own)).min(self.size.saturating_sub(self.used))
    }

    /// Takes events that [`Pool::allowance`] has just allowed.
    pub fn take(&mut self, slot: usize, events: u32, now: Nanos) {
        if events > 0 {
            self.grants.push_back(Grant { at: now, slot, events });
            self.accounts[slot].served_at = now;
            self.set_used(slot, self.accounts[slot].used + events);
        }
    }

    /// Notes that the source wanted more, and says when a grant next expires.
    pub fn refuse(&mut self, slot: usize, now: Nanos) -> Nanos {
        if self.accounts[slot].hungry_until.replace(now + self.window).is_none() {
            self.hungry.push(slot);
        }
        self.grants.front().map_or(NEVER, |grant| grant.at + self.window)
    }

    fn expire(&mut self, now: Nanos) {
        while let Some(&Grant { at, slot, events }) = self.grants.front()
            && at + self.window <= now
        {
            self.grants.pop_front();
            self.set_used(slot, self.accounts[slot].used - events);
        }
        self.hungry.retain(|&slot| {
            self.accounts[slot].hungry_until.take_if(|until| *until < now).is_none()
        });
    }

    fn set_used(&mut self, slot: usize, used: u32) {
        let account = &mut self.accounts[slot];
        let before = *account;
        account.used = used;
        self.used = self.used - before.used + used;
        self.claimed = self.claimed - before.claim() + account.claim();
    }

    /// What the source would get if the free spare were dealt, an event at a time, to whichever
    /// hungry source has borrowed least for its weight, or has waited longest.
    fn loan(&self, slot: usize, wanted: u32) -> u32 {
        let free = self.size.saturating_sub(self.claimed);
        if wanted == 0 || free == 0 || self.hungry.iter().all(|&other| other == slot) {
            return wanted.min(free);
        }
        let place = |slot: usize, dealt: u32| {
            let Account { share, used, served_at, .. } = self.accounts[slot];
            let borrowed = u64::from(used.saturating_sub(share.reserve) + dealt);
            Reverse(((borrowed << 32) / u64::from(share.weight.max(1)), served_at, slot, dealt))
        };
        let others = self.hungry.iter().copied().filter(|&other| other != slot);
        let mut queue: BinaryHeap<_> = others.chain([slot]).map(|slot| place(slot, 0)).collect();
        let mut loan = 0;
        for _ in 0..free {
            let Some(Reverse((.., next, dealt))) = queue.pop() else { break };
            loan += u32::from(next == slot);
            if loan == wanted {
                break;
            }
            queue.push(place(next, dealt + 1));
        }
        loan
    }
}

impl Account {
    fn claim(&self) -> u32 {
        self.used.max(self.share.reserve)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const WINDOW: Nanos = 1000;

    fn pool(size: u32, shares: &[(u32, u32)]) -> Pool {
        let shares = shares.iter().map(|&(reserve, weight)| Share { reserve, weight });
        let mut pool = Pool::default();
        pool.configure(size, WINDOW, &shares.collect::<Vec<_>>());
        pool
    }

    fn ask(pool: &mut Pool, slot: usize, wanted: u32, now: Nanos) -> u32 {
        let events = pool.allowance(slot, wanted, now);
        pool.take(slot, events, now);
        if events < wanted {
            pool.refuse(slot, now);
        }
        events
    }

    /// What each gets in the last 20 of 30 windows, asking ten times a window for its appetite.
    fn contest<const N: usize>(mut pool: Pool, appetites: [u32; N]) -> [u32; N] {
        let mut totals = [0; N];
        for now in (0..30 * WINDOW).step_by(100) {
            for (slot, appetite) in appetites.into_iter().enumerate() {
                totals[slot] += ask(&mut pool, slot, appetite, now) * u32::from(now >= 10 * WINDOW);
            }
        }
        totals
    }

    #[test]
    fn no_window_holds_more_than_the_size_and_no_reserve_is_ever_lent() {
        for seed in 0..200 {
            let mut random = fastrand::Rng::with_seed(seed);
            let shares: Vec<_> =
                (0..random.u32(1..6)).map(|_| (random.u32(0..10), random.u32(1..5))).collect();
            let size = shares.iter().map(|share| share.0).sum::<u32>() + random.u32(1..20);
            let (mut pool, mut now) = (pool(size, &shares), 0);
            let mut log: VecDeque<(Nanos, usize, u32)> = VecDeque::new();
            for _ in 0..300 {
                now += [0, 1, random.u64(..100), random.u64(..WINDOW)][random.usize(..4)];
                log.retain(|grant| grant.0 + WINDOW > now);
                let (slot, wanted) = (random.usize(..shares.len()), random.u32(1..30));
                let own: u32 = log.iter().filter(|grant| grant.1 == slot).map(|it| it.2).sum();
                let events = ask(&mut pool, slot, wanted, now);
                log.push_back((now, slot, events));
                assert!(events >= shares[slot].0.saturating_sub(own).min(wanted), "seed {seed}");
                assert!(log.iter().map(|grant| grant.2).sum::<u32>() <= size, "seed {seed}");
            }
        }
    }

    #[test]
    fn the_spare_goes_by_weight_to_those_who_want_it() {
        let shares = [(10, 1), (10, 3), (10, 1)];
        assert_eq!(contest(pool(70, &shares), [500, 0, 0]), [20 * 50, 0, 0]);
        assert_eq!(contest(pool(70, &shares), [500, 500, 0]), [20 * 20, 20 * 40, 0]);
        assert_eq!(contest(pool(70, &shares), [500, 500, 1]), [20 * 20, 20 * 40, 20 * 10]);
    }

    #[test]
    fn sources_take_turns_when_the_shares_do_not_fit() {
        assert_eq!(contest(pool(2, &[(0, 9), (0, 1), (0, 1), (0, 1)]), [9; 4]), [10; 4]);
    }

    #[test]
    fn new_terms_count_what_the_old_ones_granted() {
        let mut pool = pool(50, &[(40, 1)]);
        assert_eq!(ask(&mut pool, 0, 45, 0), 45);
        pool.configure(50, WINDOW, &[Share { reserve: 20, weight: 1 }; 2]);
        assert_eq!([ask(&mut pool, 0, 9, 1), ask(&mut pool, 1, 9, 1)], [0, 5]);
        assert_eq!(ask(&mut pool, 1, 15, WINDOW), 15);
    }
}
