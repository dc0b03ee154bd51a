//! Groups on a simulated LAN.

mod format;
mod lan;
mod membership;
mod simulation;
mod time;
