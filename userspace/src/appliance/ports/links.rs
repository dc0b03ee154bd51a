//! Watches the ports' links, and can make one follow the other down.

use anyhow::{Context, Result};
use baywall_common::{Nanos, Port, SECOND};

use crate::io::netlink::{self, Flag, Link};
use crate::record::{Detail, Record};

/// A port that has just been brought up may take this long to find its link.
const NEGOTIATION: Nanos = 5 * SECOND;

pub struct LinkWatch {
    pub has_link: [bool; 2],
    indexes: [u32; 2],
    /// The port that we have taken down.
    held_down: Option<Port>,
    /// When each port that we brought up, and that has had no link since, runs out of time.
    negotiating: [Nanos; 2],
}

impl LinkWatch {
    pub fn new(indexes: [u32; 2], now: Nanos) -> LinkWatch {
        let has_link =
            indexes.map(|index| Link::get(index).is_ok_and(|link| link.has(Flag::Carrier)));
        LinkWatch { has_link, indexes, held_down: None, negotiating: [now + NEGOTIATION; 2] }
    }

    /// Fails if a port has ceased to exist.
    pub fn check(&mut self, propagate: bool, now: Nanos, record: &mut Record) -> Result<()> {
        for port in Port::BOTH {
            let link = Link::get(self.indexes[port as usize])
                .with_context(|| format!("the {} port is gone", port.name()))?;
            let has_link = link.has(Flag::Carrier);
            if has_link {
                self.negotiating[port as usize] = 0;
            }
            if std::mem::replace(&mut self.has_link[port as usize], has_link) != has_link {
                let (event, words) = match has_link {
                    true => ("port.link_up", "has its link"),
                    false if self.held_down == Some(port) => {
                        ("port.link_down", "is taken down, since the other port has no link")
                    }
                    false => ("port.link_down", "has lost its link"),
                };
                record.note(event, now, || {
                    Detail::new(format!("{} ({}) {words}", link.name, port.name()))
                });
            }
        }
        let is_dead =
            |port: Port| !self.has_link[port as usize] && now >= self.negotiating[port as usize];
        match self.held_down {
            Some(port) if !propagate || self.has_link[port.other() as usize] => {
                self.negotiating[port as usize] = now + NEGOTIATION;
                self.release()?;
            }
            None if propagate => {
                self.held_down = Port::BOTH
                    .into_iter()
                    .find(|&port| self.has_link[port as usize] && is_dead(port.other()));
                if let Some(port) = self.held_down {
                    netlink::set_flag(self.indexes[port as usize], Flag::Up, false)?;
                }
            }
            _ => {}
        }
        Ok(())
    }

    /// Brings up the port that we took down, if any.
    pub fn release(&mut self) -> std::io::Result<()> {
        self.held_down
            .take()
            .map_or(Ok(()), |port| netlink::set_flag(self.indexes[port as usize], Flag::Up, true))
    }
}
