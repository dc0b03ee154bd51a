//! Serial lines: two appliances on ptys, between programs that we did not write.

mod line;

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::process::Command;

use baywall_tests::dnp3::{Control, Link};
use baywall_tests::{Folder, Run, assert_mentions, baywall, binary, eventually, lab};
use line::{Line, peer};
use serde_json::{Value, json};

const ASCII: &str = "protocol = 'modbus-ascii'\nline = '9600 7E1'";
const RTU: &str = "protocol = 'modbus-rtu'\nline = '9600 8E1'";
const DNP3: &str = "protocol = 'dnp3'\nline = '9600 8N1'";

const POLL: &[u8] = b":01030063000198\r\n";

#[test]
fn pymodbus_talks_ascii() {
    talk_modbus("ascii", ASCII);
}

#[test]
fn pymodbus_talks_encrypted_rtu() {
    talk_modbus("rtu", &format!("{RTU}\nencrypt = true"));
}

fn talk_modbus(framing: &str, keys: &str) {
    let mut line = Line::new();
    let [a, b] = line.start(keys);
    let [master, slave] = line.join_devices();
    let mut server = peer("serial_modbus.py", &["server", framing, &slave]);
    let mut client = peer("serial_modbus.py", &["client", framing, &master]);
    assert_eq!([server.line(), client.line()], ["ready"; 2]);
    let mut ask = |line: &str| serde_json::from_str::<Value>(&client.ask(line)).unwrap();

    (0..5).for_each(|_| assert_eq!(ask("read 3 2"), json!([1003, 1004])));
    assert_eq!(ask("read 0 125"), json!(Vec::from_iter(1000..1125)));
    ask("write 3 51111");
    ask("write 4 43690 43690 43690");
    assert_eq!(ask("read 2 4"), json!([1002, 51111, 43690, 43690]));
    assert_eq!(ask("read 5000 1"), json!({"exception": 2}));

    for end in [&a, &b] {
        end.await_count("/serial/0/sent", 10);
        end.await_count("/serial/0/delivered", 10);
        let status = &end.status()["serial"][0];
        assert_eq!(status["prediction_hits"], if framing == "ascii" { 4 } else { 0 });
        assert!(status["latency_byte_times"]["send"]["mean"].as_f64().unwrap() >= 8.0);
    }
    assert_mentions!(a.ask_status().succeed(), "dam to b: ready", "10 sent", "byte-times");
    let secured = line.read_until("a.secured", |_| true);
    assert_eq!(secured.windows(4).any(|run| run == [0xaa; 4]), !keys.contains("encrypt"));
}

#[test]
fn opendnp3_polls_controls_and_reports_events() {
    let lab = lab!();
    let namespace = lab.namespace();
    let mut line = Line::new();
    let _ends = line.start(DNP3);
    let [master, outstation] = line.join_devices();
    let link = Link { points: 60, ..Link::serial(&master, &outstation, 9600) };
    let mut outstation = link.start_outstation(&namespace);
    let mut master = link.start_master(&namespace);
    master.await_startup();

    outstation.set("analog", &[(59, 1234.0)]);
    let points = master.poll().unwrap();
    assert!(points.iter().any(|point| (point.group, point.index, point.value) == (30, 59, 1234.0)));
    assert_eq!(master.select_and_operate(3, Control::Latch(true)), "SUCCESS");
    assert_eq!(outstation.controls(), ["select latch 3 1", "operate latch 3 1"]);
    outstation.raise("analog", &[(2, 7.0)]);
    eventually("the event has come", || master.events(32) == [(2, 7.0)]);
}

#[test]
fn a_slow_reply_and_lower_case_hex_arrive_whole_and_unchanged() {
    let mut line = Line::new();
    let _ends = line.start(ASCII);
    (0..3).for_each(|_| line.cross(b":0103020aFFf1\r\n", 1.0));
    (0..3).for_each(|_| line.cross(b":0103020afff1\r\n", 1.0));
    let reply = b":0103020AFFF1\r\n";
    (0..3).for_each(|_| line.cross(reply, 1.0));
    for (part, gap_ms) in reply.chunks(3).zip([1.0, 20.0, 150.0, 1.0, 1000.0]) {
        line.write("a.plain", part, gap_ms);
    }
    assert_eq!(line.read_until("b.plain", |heard| heard.ends_with(b"\n")), reply);
}

/// Each attack is followed by a genuine message, so that the device has heard all there is.
#[test]
fn flipped_replayed_cut_and_spliced_frames_never_complete() {
    let rtu: [&[u8]; 2] =
        [b"\x01\x03\x00\x63\x00\x01\x74\x14", b"\x01\x01\x00\x03\x00\x01\x0d\xca"];
    let dnp3: [&[u8]; 2] =
        [b"\x05\x64\x05\xc9\x03\x00\x04\x00\xbd\x71", b"\x05\x64\x05\xc0\x01\x00\x00\x04\xe9\x21"];
    for (keys, [attacked, next]) in [(ASCII, [POLL, b":0107F8\r\n"]), (RTU, rtu), (DNP3, dnp3)] {
        let mut line = Line::new();
        let [_a, b] = line.start(&keys.replace("9600", "921600"));
        line.order("part a.secured");
        let mut attack = |change: &dyn Fn(Vec<u8>, Vec<u8>) -> Vec<u8>| {
            let frames = [attacked, next, next].map(|message| line.intercept(message));
            let [first, second, genuine] = frames;
            line.write("b.secured", &[change(first, second), genuine.clone()].concat(), 0.0);
            let heard = line.read_until("b.plain", |heard| heard.ends_with(next));
            let count = |text: &[u8]| heard.windows(text.len()).filter(|run| *run == text).count();
            assert_eq!((count(attacked), count(next)), (0, 1), "{keys}: {heard:x?}");
            genuine
        };
        // The shortest of the three frames has 22 bytes up to the end of its tag.
        for bit in 0..22 * 8 {
            attack(&|mut frame, _| {
                frame[bit / 8] ^= 1 << (bit % 8);
                frame
            });
        }
        attack(&|frame, _| frame[..15].to_vec());
        let earlier = attack(&|head, tail| [&head[..9], &tail[9..]].concat());
        attack(&|_, _| earlier.clone());
        attack(&|_, _| attacked.to_vec());
        b.await_count("/serial/0/delivered", 22 * 8 + 4);
        let denied = &b.status()["denied"];
        assert!(denied["serial.bad_tag"].as_u64() > Some(100), "{denied}");
        assert!(denied["serial.cut"].is_u64() && denied["serial.unprotected"].is_u64());
        assert_eq!(denied["serial.replay"], 1);
    }
}

#[test]
fn the_line_outlives_restarts_a_reload_and_unplugged_adapters() {
    let mut line = Line::new();
    let mut ends = line.start(ASCII);
    for (index, name) in ["a", "b"].into_iter().enumerate() {
        ends[index].process.signal(libc::SIGKILL);
        ends[index].process.wait();
        ends[index] = line.spawn(name, ASCII, Command::new(binary()));
        ends[index].await_ready(true);
        line.cross(POLL, 0.0);
    }
    let [a, _b] = &mut ends;
    for pty in ["a.secured", "a.plain"] {
        line.order(&format!("unplug {pty}"));
        a.await_ready(false);
        assert_mentions!(a.ask_status().succeed(), "cannot use", pty);
        line.order(&format!("plug {pty}"));
        a.await_ready(true);
        line.cross(POLL, 0.0);
    }

    let other = "[[serial]]\nname = 'new'\nplain = 'x'\nsecured = 'y'\npeer = 'c'\n";
    let third = "[[peer]]\nname = 'c'\nkey_file = 'other-key'";
    baywall(&["keygen", &line.folder.path("other-key")]).succeed();
    line.write_policy("a", &format!("{ASCII}\n{other}{RTU}\n{third}"));
    a.process.signal(libc::SIGHUP);
    a.await_count("/serial/1/sent", 0);
    line.cross(POLL, 0.0);
    a.await_count("/serial/0/sent", 5);
}

#[test]
fn a_line_needs_no_root() {
    const NOBODY: u32 = 65534;
    let mut line = Line::new();
    let copy = line.folder.path("baywall");
    Command::new("cp").arg(binary()).arg(&copy).succeed();
    let is_root = fs::metadata(&copy).unwrap().uid() == 0;
    if is_root {
        line.give_to(NOBODY);
    }
    let ends = ["a", "b"].map(|name| {
        let mut command = Command::new(&copy);
        if is_root {
            command.uid(NOBODY).gid(NOBODY);
        }
        line.spawn(name, ASCII, command)
    });
    ends.iter().for_each(|end| end.await_ready(true));
    line.cross(POLL, 0.0);
}

#[test]
fn serial_model_reports_on_a_recording_and_refuses_a_bad_one() {
    let folder = Folder::new();
    let recording = folder.write("good.txt", "# polls\n0.1 0103006300017414\n:0103020afff1\n");
    let plot = folder.path("plot.svg");
    let results =
        baywall(&["serial-model", &recording, "--bytes", "3000", "--json", "--plot", &plot]).json();
    let mean = |method: &str| results["overall"][method]["mean"].as_f64().unwrap();
    assert_eq!(results["messages"], 2);
    assert!(mean("predictive") <= 11.0 && mean("yasir") <= 16.0 && mean("hold_back") > 30.0);
    assert_mentions!(fs::read_to_string(plot).unwrap(), "Hold-back", "YASIR", "Predictive");

    let bad = folder.write("bad.txt", "0103006300017414\n0103006300017415\n");
    assert_mentions!(baywall(&["serial-model", &bad]).finish().exited(2).stderr, "line 2");
    baywall(&["serial-model", &recording, "--protocol", "dnp3"]).finish().exited(2);
}
