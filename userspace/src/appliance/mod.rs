//! The running appliance: its ports, threads and control socket.

mod journal;
mod serial;
