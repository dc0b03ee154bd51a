//! Someone on the path of one TCP connection between two appliances.

use std::io::Write;
use std::net::{Shutdown, TcpStream};
use std::sync::{Arc, Mutex};
use std::thread;

use baywall_tests::dnp3::raw::{self, FROM_MASTER};
use baywall_tests::eventually;
use baywall_tests::uninterrupted;

/// With and without an acknowledgement.
const DIRECT_OPERATES: [u8; 2] = [5, 6];

pub struct Relay {
    near: TcpStream,
    state: Arc<Mutex<State>>,
}

struct State {
    far: TcpStream,
    /// What the master's appliance has sent.
    heard: Vec<Vec<u8>>,
    is_holding: bool,
    held: Option<Vec<u8>>,
}

impl Relay {
    /// `near` leads to the master's appliance, and `far` to the outstation's.
    pub fn new(near: TcpStream, far: TcpStream) -> Relay {
        let clone = |stream: &TcpStream| stream.try_clone().unwrap();
        [&near, &far].into_iter().for_each(|stream| stream.set_nodelay(true).unwrap());
        let (mut responses, mut back, mut requests) = (clone(&far), clone(&near), clone(&near));
        thread::spawn(move || std::io::copy(&mut responses, &mut back));
        let state = State { far, heard: Vec::new(), is_holding: false, held: None };
        let state = Arc::new(Mutex::new(state));
        let shared = state.clone();
        thread::spawn(move || {
            let mut header = [0; 6];
            while let Ok(len @ 1..) = uninterrupted(|| requests.peek(&mut header)) {
                assert_eq!(len, header.len(), "an appliance writes whole frames");
                let fragment = raw::read_fragment(&mut requests);
                let mut state = shared.lock().unwrap();
                state.heard.push(fragment.clone());
                if state.is_holding && DIRECT_OPERATES.contains(&fragment[1]) {
                    state.held = Some(fragment);
                } else {
                    state.send(u16::from_le_bytes([header[4], header[5]]), &fragment);
                }
            }
        });
        Relay { near, state }
    }

    /// Whether direct operates are kept back.
    pub fn hold(&self, is_holding: bool) {
        self.state.lock().unwrap().is_holding = is_holding;
    }

    /// Waits for one to be kept back.
    pub fn held(&self) -> Vec<u8> {
        eventually("a control is held", || self.state.lock().unwrap().held.is_some());
        self.state.lock().unwrap().held.take().unwrap()
    }

    pub fn heard(&self) -> Vec<Vec<u8>> {
        self.state.lock().unwrap().heard.clone()
    }

    pub fn inject(&self, destination: u16, fragment: &[u8]) {
        self.state.lock().unwrap().send(destination, fragment);
    }
}

impl State {
    /// A write fails only once the test is over.
    fn send(&mut self, destination: u16, fragment: &[u8]) {
        self.far.write_all(&raw::fragment(FROM_MASTER, 1, destination, fragment)).ok();
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.near.shutdown(Shutdown::Both).ok();
        if let Ok(state) = self.state.lock() {
            state.far.shutdown(Shutdown::Both).ok();
        }
    }
}
