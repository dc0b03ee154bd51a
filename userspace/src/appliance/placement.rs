//! A worker's priority and CPU, which change with its load unless the policy sets them.
//!
//! A worker is a real-time thread, so that a trip never waits for another program's time slice.
//! Under a bulk load it is an ordinary one: it would starve the machine, and the kernel would then
//! stop it for 50 ms in each second.

use anyhow::{Context, Result};

use super::pace::Load;
use crate::io::privileges::{self, Capability};
use crate::io::thread::{Cpus, prefer, set_realtime};

/// The lowest, so that threaded interrupts, which bring the frames, still come first.
const REALTIME: u8 = 1;
/// The lead that one CPU can build up in the vote on where frames arrive.
const MOST_VOTES: u8 = 3;

pub struct Placement {
    /// `None` if it cannot change: the policy sets the priority, or the kernel refuses it.
    is_realtime: Option<bool>,
    /// `None` for a worker that does not follow its frames.
    follower: Option<Follower>,
}

/// Keeps a lightly loaded worker on the CPU that receives its frames. That CPU is awake and has
/// the frame in its cache, and waking another takes longer than all the work.
struct Follower {
    allowed: Cpus,
    favourite: u16,
    votes: u8,
    pinned: Option<u16>,
}

impl Placement {
    /// Places the calling thread, which then needs a capability only to change its own priority.
    pub fn settle(cpus: &[u16], priority: Option<u8>, worker: usize) -> Result<Placement> {
        if let Some(&cpu) = cpus.iter().cycle().nth(worker) {
            Cpus::only(cpu).confine().with_context(|| {
                format!("`cpus` names CPU {cpu}, which this process cannot use")
            })?;
        }
        // Priority is only a wish, unless the policy asks for it.
        prefer().ok();
        let realtime = set_realtime(priority.or(Some(REALTIME)));
        let is_realtime = realtime.is_ok();
        if priority.is_some() {
            realtime.context("`realtime_priority` needs CAP_SYS_NICE")?;
        }
        privileges::keep_only(&[Capability::SysNice])?;
        // Trips come on queue 0. If the others followed too, they might all crowd onto its CPU.
        // An ordinary thread must stay free to leave a CPU that another program has.
        let follows = worker == 0 && cpus.is_empty() && is_realtime;
        let allowed = Cpus::allowed().ok().filter(|_| follows);
        Ok(Placement {
            is_realtime: (is_realtime && priority.is_none()).then_some(true),
            follower: allowed.map(|allowed| Follower {
                allowed,
                favourite: 0,
                votes: 0,
                pinned: None,
            }),
        })
    }

    /// Notes the CPU on which XDP handled a batch of frames.
    pub fn heard_on(&mut self, cpu: u16) {
        if let Some(follower) = &mut self.follower {
            follower.vote(cpu);
        }
    }

    /// Makes a system call only if something must change. One that fails is not made again.
    pub fn suit(&mut self, load: Load) {
        let wanted = load != Load::Bulk;
        if self.is_realtime == Some(!wanted) {
            self.is_realtime = Some(wanted);
            set_realtime(wanted.then_some(REALTIME)).ok();
        }
        if let Some(follower) = &mut self.follower {
            let wanted = follower.choice().filter(|_| load == Load::Light);
            if wanted != follower.pinned {
                follower.pinned = wanted;
                wanted
                    .map_or_else(|| follower.allowed.confine(), |cpu| Cpus::only(cpu).confine())
                    .ok();
            }
        }
    }
}

impl Follower {
    /// Frames that come on two CPUs by turns do not make the worker move to and fro.
    fn vote(&mut self, cpu: u16) {
        if cpu == self.favourite {
            self.votes = MOST_VOTES.min(self.votes + 1);
        } else if self.votes > 1 {
            self.votes -= 1;
        } else {
            (self.favourite, self.votes) = (cpu, 2);
        }
    }

    fn choice(&self) -> Option<u16> {
        (self.votes > 0 && self.allowed.contains(self.favourite)).then_some(self.favourite)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_choice_is_the_cpu_of_most_frames_if_the_worker_may_use_it() {
        let choices = |allowed: u16, cpus: &[u16]| {
            let allowed = Cpus::only(allowed);
            let mut follower = Follower { allowed, favourite: 0, votes: 0, pinned: None };
            assert_eq!(follower.choice(), None);
            let choose = |&cpu: &u16| {
                follower.vote(cpu);
                u8::from(follower.choice() == Some(70))
            };
            Vec::from_iter(cpus.iter().map(choose))
        };
        assert_eq!(choices(70, &[70, 1, 70, 1, 70, 1]), [1; 6]);
        assert_eq!(choices(70, &[1, 1, 1, 1, 70, 70, 70, 1, 1]), [0, 0, 0, 0, 0, 0, 1, 1, 0]);
        assert_eq!(choices(1, &[70, 70]), [0; 2]);
    }
}
