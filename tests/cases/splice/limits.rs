//! Many connections, floods and slow peers.

use std::io::{ErrorKind, Read, Write};
use std::process::{self, Command};
use std::time::Duration;

use baywall_tests::frames::{self, SYN};
use baywall_tests::{Run, eventually, lab};

use super::{Site, V4, V6, long_response, rules};

/// Between one master and one outstation.
const LIMIT: usize = 2048;

#[test]
fn connections_up_to_the_limit_are_served_and_one_more_is_refused() {
    let lab = lab!();
    Command::new("prlimit").args(["--nofile=8192", &format!("--pid={}", process::id())]).succeed();
    let bay = lab.bay();
    let appliance =
        bay.start(&format!("traffic.source_rate = 1000000\n{}{}", rules(V4), rules(V6)));
    let site = Site::new(&bay, V4);
    let mut connections = Vec::from_iter((0..LIMIT).map(|_| site.connect()));

    let address = site.listener.local_addr().unwrap();
    assert_eq!(site.dial(address).unwrap_err().kind(), ErrorKind::ConnectionRefused);
    eventually("it is counted", || appliance.denied().contains_key("tcp.connection_limit"));
    connections.iter_mut().for_each(|connection| connection.poll());
    Site::new(&bay, V6).connect().poll();

    connections.pop();
    eventually("a closed connection has made room", || site.dial(address).is_ok());
}

#[test]
fn a_syn_flood_in_the_masters_name_displaces_nobody() {
    let lab = lab!();
    let bay = lab.bay();
    // Nobody has the second master's address, so nobody resets what is opened in its name.
    let absent = ["198.18.0.2", V4[1]];
    let appliance = bay.start(&(rules(V4) + &rules(absent)));
    let site = Site::new(&bay, V4);
    let mut old = site.connect();
    let outstation = bay.inside.details()["address"].as_str().unwrap().replace(':', "");
    let flood = (0..6000).map(|n| {
        let from = format!("{}:{}", [V4[0], absent[0], absent[0]][n % 3], 2000 + n);
        let syn = frames::tcp(&from, "198.18.0.10:20000", SYN, &[]);
        [&frames::from_hex(&outstation), &syn[6..]].concat()
    });
    let (flood, tap) = (Vec::from_iter(flood), bay.outside.tap());

    for burst in flood.chunks(500) {
        tap.send_paced(burst, 4000);
        old.poll();
        // This also shows that the outstation has accepted none of the flood.
        site.connect().poll();
    }
    eventually("it is counted", || appliance.denied().contains_key("tcp.half_open_limit"));
}

#[test]
fn a_master_that_does_not_read_stalls_only_its_own_connection() {
    let lab = lab!();
    let bay = lab.bay();
    let _appliance = bay.start(&rules(V4));
    bay.outside.namespace.sysctl("ipv4/tcp_rmem", "4096 16384 16384");
    bay.inside.namespace.sysctl("ipv4/tcp_wmem", "4096 16384 16384");
    let site = Site::new(&bay, V4);
    let (mut slow, mut quick) = (site.connect(), site.connect());

    let stream = long_response().repeat(500);
    slow.outstation.set_write_timeout(Some(Duration::from_millis(500))).unwrap();
    let mut written = 0;
    while let Ok(count) = slow.outstation.write(&stream[written..]) {
        written += count;
        assert!(written < 200_000, "the appliance takes what it cannot deliver");
    }
    quick.poll();

    slow.outstation.set_write_timeout(None).unwrap();
    let mut arrived = vec![0; stream.len()];
    std::thread::scope(|scope| {
        scope.spawn(|| slow.outstation.write_all(&stream[written..]).unwrap());
        slow.master.read_exact(&mut arrived).unwrap();
    });
    assert!(arrived == stream);
}
