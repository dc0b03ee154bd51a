//! All the limits of one aggregator: a pool for each type of event, and one for the poll.

use baywall_common::{MILLISECOND, Nanos};

use super::pool::{Pool, Share};
use crate::policy::{Aggregator, EventType};

/// The place of the pool that all paced events draw on, after those of the types.
const PER_POLL: usize = EventType::ALL.len();

#[derive(Default)]
pub struct Quota {
    /// `None` where there is no limit.
    pools: [Option<Pool>; PER_POLL + 1],
    /// A tenth longer than `drained_every`: polls come late, and the aggregator frees an event
    /// only once the control centre has confirmed it.
    pub window: Nanos,
}

pub struct Grant {
    /// How many of the events may pass, from the first on.
    pub events: usize,
    /// When to ask again, if that is not all of them.
    pub retry_at: Option<Nanos>,
}

impl Quota {
    /// `weights` are by slot, with 0 for a source that has left the policy. Returns the least
    /// reserve of each.
    pub fn configure(&mut self, aggregator: &Aggregator, weights: &[u32]) -> Vec<u32> {
        self.window = aggregator.drained_every + aggregator.drained_every / 10;
        let present: Vec<u32> = weights.iter().copied().filter(|&weight| weight > 0).collect();
        let shares = |size: u32| -> Vec<Share> {
            let mut reserves = aggregator.sharing.reserve(size, &present).into_iter();
            let share = |&weight: &u32| match weight {
                0 => Share::default(),
                _ => Share { reserve: reserves.next().unwrap_or(0), weight },
            };
            weights.iter().map(share).collect()
        };
        let sizes = EventType::ALL.map(|kind| aggregator.size_of(kind));
        let sizes = sizes.into_iter().chain([aggregator.sharing.per_poll]);
        for (pool, size) in self.pools.iter_mut().zip(sizes) {
            match size {
                Some(size) => {
                    pool.get_or_insert_default().configure(size, self.window, &shares(size));
                }
                None => *pool = None,
            }
        }
        let least = shares(aggregator.tightest_limit().unwrap_or(0));
        least.iter().map(|share| share.reserve).collect()
    }

    /// `None` stands for an object that is no event.
    pub fn is_paced(&self, kind: Option<EventType>) -> bool {
        kind.is_some_and(|kind| self.pools[kind as usize].is_some())
    }

    /// Charges the source for as many of these events as may pass now, in their order.
    pub fn grant(&mut self, slot: usize, events: &[Option<EventType>], now: Nanos) -> Grant {
        let mut room = [0; PER_POLL + 1];
        events.iter().flat_map(|&kind| self.pools_of(kind)).for_each(|place| room[place] += 1);
        for (pool, room) in self.pools.iter_mut().zip(&mut room) {
            if let Some(pool) = pool.as_mut().filter(|_| *room > 0) {
                *room = pool.allowance(slot, *room, now);
            }
        }
        let mut taken = [0; PER_POLL + 1];
        let mut grant = Grant { events: 0, retry_at: None };
        for &kind in events {
            if let Some(full) = self.pools_of(kind).find(|&place| taken[place] == room[place]) {
                let recheck = self.recheck_at(now);
                grant.retry_at =
                    self.pools[full].as_mut().map(|it| it.refuse(slot, now).min(recheck));
                break;
            }
            self.pools_of(kind).for_each(|place| taken[place] += 1);
            grant.events += 1;
        }
        for (pool, taken) in self.pools.iter_mut().zip(taken) {
            pool.iter_mut().for_each(|pool| pool.take(slot, taken, now));
        }
        grant
    }

    /// Nothing wakes a source when another loses interest or a quarantine ends, so it looks.
    pub fn recheck_at(&self, now: Nanos) -> Nanos {
        now + (self.window / 8).max(MILLISECOND)
    }

    fn pools_of(&self, kind: Option<EventType>) -> impl Iterator<Item = usize> + use<> {
        let own = kind.filter(|_| self.is_paced(kind)).map(|kind| kind as usize);
        own.into_iter().chain(own.and(self.pools[PER_POLL].as_ref()).map(|_| PER_POLL))
    }
}
