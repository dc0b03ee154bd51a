//! The two tunnels that carry Ethernet between a pair of boxes. Each is bridged to `in0`.

use std::os::unix::net::UnixStream;
use std::process::{self, Command};

use baywall_tests::{Bay, Lab, Process, Run, eventually};

use crate::path::bridge;

const LINK: [&str; 2] = ["198.18.1.1", "198.18.1.2"];
const INNER: [&str; 2] = ["198.18.2.1", "198.18.2.2"];
/// A full frame, and the 36 bytes of VXLAN, UDP and IP.
const WIREGUARD_MTU: u32 = 1600;

/// AES-128-GCM over UDP, with the options that OpenVPN offers for speed.
pub fn openvpn(lab: &Lab, bays: [&Bay; 2]) -> [Process; 2] {
    let (key, certificate) = (lab.folder.path("vpn.key"), lab.folder.path("vpn.crt"));
    let namespace = &bays[0].namespace;
    namespace.run(&format!(
        "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=bench \
         -keyout {key} -out {certificate}"
    ));
    let digest =
        namespace.run(&format!("openssl x509 -noout -fingerprint -sha256 -in {certificate}"));
    let (_, fingerprint) = digest.trim().split_once('=').expect("openssl names the digest");
    [0, 1].map(|end| {
        let bay = bays[end];
        bay.ports[1].add_address(&format!("{}/24", LINK[end]));
        bay.namespace.run("ip tuntap add tap0 mode tap");
        bridge(&[bay.ports[0].clone(), bay.namespace.interface("tap0")]);
        let options = format!(
            "--dev tap0 --proto udp4 --local {} --remote {} {} --cert {certificate} --key {key} \
             --peer-fingerprint {fingerprint} --data-ciphers AES-128-GCM --cipher AES-128-GCM \
             --fast-io --mssfix 0 --sndbuf 4194304 --rcvbuf 4194304 --txqueuelen 2048 \
             --tls-timeout 1 --log /dev/stderr",
            LINK[end],
            LINK[1 - end],
            ["--tls-server --dh none", "--tls-client"][end],
        );
        bay.command("openvpn").args(options.split_whitespace()).start()
    })
}

pub fn wireguard(lab: &Lab, bays: [&Bay; 2]) -> [Process; 2] {
    let secrets = [(); 2].map(|()| Command::new("wg").arg("genkey").succeed());
    let publics = secrets.each_ref().map(|secret| {
        let mut wg = Command::new("wg").arg("pubkey").start();
        wg.say(secret.trim());
        wg.wait().exited(0).stdout
    });
    [0, 1].map(|end| {
        let (bay, far) = (bays[end], 1 - end);
        bay.ports[1].add_address(&format!("{}/24", LINK[end]));
        // Its control socket is named after the interface, in a folder that all namespaces share.
        let tunnel = bay.namespace.interface(&format!("bwt{}-{end}", process::id()));
        let daemon = bay.command("wireguard-go").args(["--foreground", &tunnel.name]).start();
        // Asking `wg` would delete a socket that is bound and does not listen yet.
        let control = format!("/var/run/wireguard/{}.sock", tunnel.name);
        eventually("wireguard-go listens", || UnixStream::connect(&control).is_ok());
        bay.namespace.run(&format!(
            "wg set {} listen-port 51820 private-key {} peer {} endpoint {}:51820 allowed-ips {}",
            tunnel.name,
            lab.folder.write("wireguard.key", &secrets[end]),
            publics[far],
            LINK[far],
            INNER[far],
        ));
        tunnel.add_address(&format!("{}/24", INNER[end]));
        tunnel.set(&format!("mtu {WIREGUARD_MTU} txqueuelen 2048 up"));
        bay.namespace.run(&format!(
            "ip link add vx0 mtu 1500 type vxlan id 1 local {} remote {} dstport 4789 \
             nolearning noudpcsum",
            INNER[end], INNER[far]
        ));
        bridge(&[bay.ports[0].clone(), bay.namespace.interface("vx0")]);
        daemon
    })
}
