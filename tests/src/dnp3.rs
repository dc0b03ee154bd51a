//! DNP3 for tests: an opendnp3 master and outstation, and in [`raw`] frames made by hand.

pub mod raw;

use serde_json::{Value, json};

use crate::net::Namespace;
use crate::process::Process;
use crate::wait::eventually;

/// How a master and an outstation reach each other. Both start from the same one.
#[derive(Clone, Debug)]
pub struct Link {
    /// Socket addresses, such as `198.18.0.1:20000`; or for [`Medium::Serial`], devices.
    /// A TCP master picks its own port.
    pub master: String,
    pub outstation: String,
    pub medium: Medium,
    pub master_address: u16,
    pub outstation_address: u16,
    /// The outstation's points of each type. All report their events in class 1.
    pub points: u16,
    /// The events of each type that the outstation can hold.
    pub buffer: u16,
    /// The outstation's largest fragment.
    pub fragment: u16,
    /// Whether the outstation lets the master enable unsolicited responses.
    pub unsolicited: bool,
    /// How long either waits for a response or a confirm.
    pub timeout_ms: u32,
    pub keep_alive_ms: u32,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Medium {
    Tcp,
    Udp,
    /// At this many baud.
    Serial(u32),
}

/// At start-up it disables unsolicited responses, clears the restart bit, polls every class and
/// enables unsolicited responses. After that it sends only what it is told to. It reconnects.
pub struct Master(pub Process);

pub struct Outstation(pub Process);

/// A point as the master's handler saw it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Point {
    pub group: u8,
    pub index: u16,
    pub value: f64,
    pub unsolicited: bool,
}

#[derive(Clone, Copy, Debug)]
pub enum Control {
    Latch(bool),
    Int16(i16),
    Int32(i32),
    Float(f32),
    Double(f64),
}

impl Link {
    /// Master 1 and outstation 10, on TCP port 20000 of these IP addresses.
    pub fn tcp(master: &str, outstation: &str) -> Link {
        let socket = |ip: &str| {
            std::net::SocketAddr::new(ip.parse().expect("an IP address"), 20_000).to_string()
        };
        Link::new(socket(master), socket(outstation), Medium::Tcp)
    }

    pub fn udp(master: &str, outstation: &str) -> Link {
        Link { medium: Medium::Udp, ..Link::tcp(master, outstation) }
    }

    pub fn serial(master: &str, outstation: &str, baud: u32) -> Link {
        Link::new(master.into(), outstation.into(), Medium::Serial(baud))
    }

    /// The opening of its `[[dnp3]]` table, to which a test adds keys and rules.
    pub fn table(&self, name: &str) -> String {
        let [master, outstation] = [&self.master, &self.outstation]
            .map(|socket| socket.parse::<std::net::SocketAddr>().expect("a socket address"));
        format!(
            "[[dnp3]]\nname = {name:?}\nmaster = {{ ip = \"{}\", address = {} }}\n\
             outstation = {{ ip = \"{}\", address = {}, port = {} }}\ntransport = {:?}\n",
            master.ip(),
            self.master_address,
            outstation.ip(),
            self.outstation_address,
            outstation.port(),
            if self.medium == Medium::Udp { "udp" } else { "tcp" },
        )
    }

    /// Starts the master. See [`Master::await_startup`].
    pub fn start_master(&self, namespace: &Namespace) -> Master {
        Master(self.start(namespace, "master", &self.master, &self.outstation))
    }

    pub fn start_outstation(&self, namespace: &Namespace) -> Outstation {
        Outstation(self.start(namespace, "outstation", &self.outstation, &self.master))
    }

    fn new(master: String, outstation: String, medium: Medium) -> Link {
        Link {
            master,
            outstation,
            medium,
            master_address: 1,
            outstation_address: 10,
            points: 10,
            buffer: 100,
            fragment: 2048,
            unsolicited: true,
            timeout_ms: 10_000,
            keep_alive_ms: 60_000,
        }
    }

    fn start(&self, namespace: &Namespace, role: &str, local: &str, remote: &str) -> Process {
        let Link { master_address, outstation_address, points, buffer, fragment, .. } = self;
        let medium = match self.medium {
            Medium::Tcp => format!("--local {local} --remote {remote}"),
            Medium::Udp => format!("--udp --local {local} --remote {remote}"),
            Medium::Serial(baud) => format!("--serial {local} --baud {baud}"),
        };
        let line = format!(
            "{role} {medium} --master {master_address} --outstation {outstation_address} \
             --points {points} --buffer {buffer} --fragment {fragment} \
             --timeout-ms {} --keep-alive-ms {} {}",
            self.timeout_ms,
            self.keep_alive_ms,
            if self.unsolicited { "--unsolicited" } else { "" },
        );
        let mut process =
            namespace.python("dnp3_station.py", &Vec::from_iter(line.split_whitespace()));
        assert_eq!(process.line(), "ready");
        process
    }
}

impl Master {
    /// Waits until the last step of start-up has been answered, for better or worse.
    #[track_caller]
    pub fn await_startup(&mut self) {
        eventually("the master has started up", || {
            self.tasks().iter().any(|(task, result)| {
                task == "ENABLE_UNSOLICITED"
                    && matches!(&**result, "SUCCESS" | "FAILURE_BAD_RESPONSE")
            })
        });
    }

    /// What it has done unasked, each with its result: `("CLEAR_RESTART", "SUCCESS")`.
    pub fn tasks(&mut self) -> Vec<(String, String)> {
        serde_json::from_value(call(&mut self.0, json!(["tasks"]))).expect("pairs of words")
    }

    /// An integrity poll. The error is opendnp3's word, such as `FAILURE_RESPONSE_TIMEOUT`.
    pub fn poll(&mut self) -> Result<Vec<Point>, String> {
        self.request(json!(["poll", true]))
    }

    /// A poll of classes 1, 2 and 3.
    pub fn poll_events(&mut self) -> Result<Vec<Point>, String> {
        self.request(json!(["poll", false]))
    }

    pub fn read(&mut self, group: u8, first: u16, last: u16) -> Result<Vec<Point>, String> {
        self.request(json!(["read", group, first, last]))
    }

    /// The control's status, such as `SUCCESS` or `NOT_AUTHORIZED`, or else why there is none.
    pub fn select_and_operate(&mut self, index: u16, control: Control) -> String {
        self.control(true, index, control)
    }

    pub fn direct_operate(&mut self, index: u16, control: Control) -> String {
        self.control(false, index, control)
    }

    pub fn cold_restart(&mut self) -> String {
        text(&call(&mut self.0, json!(["restart"])))
    }

    /// Every point that its handler has seen, in order.
    pub fn points(&mut self) -> Vec<Point> {
        points(call(&mut self.0, json!(["points", 0])))
    }

    /// The index and value of each event of this group that it has seen, in order.
    pub fn events(&mut self, group: u8) -> Vec<(u16, f64)> {
        let points = self.points().into_iter().filter(|point| point.group == group);
        points.map(|point| (point.index, point.value)).collect()
    }

    /// The latest internal indications, with IIN1 in the high byte.
    pub fn iin(&mut self) -> u64 {
        count(&mut self.0, "iin")
    }

    /// Whether the outstation has ever reported that its event buffer overflowed.
    pub fn saw_overflow(&mut self) -> bool {
        call(&mut self.0, json!(["overflowed"])) == true
    }

    /// How often its channel has opened.
    pub fn connections(&mut self) -> u64 {
        count(&mut self.0, "connections")
    }

    fn request(&mut self, line: Value) -> Result<Vec<Point>, String> {
        let mut answer = call(&mut self.0, line);
        let result = text(&answer["result"]);
        if result == "SUCCESS" { Ok(points(answer["points"].take())) } else { Err(result) }
    }

    fn control(&mut self, select: bool, index: u16, control: Control) -> String {
        let (kind, value) = match control {
            Control::Latch(on) => ("latch", json!(on)),
            Control::Int16(value) => ("int16", json!(value)),
            Control::Int32(value) => ("int32", json!(value)),
            Control::Float(value) => ("float", json!(value)),
            Control::Double(value) => ("double", json!(value)),
        };
        text(&call(&mut self.0, json!(["control", select, kind, index, value])))
    }
}

impl Outstation {
    /// Makes an event for each index and value. `kind` is `binary` (whose events are g2),
    /// `binary_output` (g11), `counter` (g22), `analog` (g32) or `analog_output` (g42).
    pub fn raise(&mut self, kind: &str, changes: &[(u16, f64)]) {
        call(&mut self.0, json!(["update", kind, changes, true]));
    }

    /// As [`Outstation::raise`], with no events.
    pub fn set(&mut self, kind: &str, changes: &[(u16, f64)]) {
        call(&mut self.0, json!(["update", kind, changes, false]));
    }

    /// What reached its handler: `select latch 3 1`, `operate analog 0 2.5`, `cold restart`.
    pub fn controls(&mut self) -> Vec<String> {
        serde_json::from_value(call(&mut self.0, json!(["controls"]))).expect("a list of words")
    }

    /// The events that were left in its buffer after the latest confirm.
    pub fn waiting(&mut self) -> u64 {
        count(&mut self.0, "waiting")
    }

    pub fn connections(&mut self) -> u64 {
        count(&mut self.0, "connections")
    }
}

fn call(process: &mut Process, line: Value) -> Value {
    serde_json::from_str(&process.ask(&line.to_string())).expect("the station answers in JSON")
}

fn count(process: &mut Process, name: &str) -> u64 {
    call(process, json!([name])).as_u64().expect("a count")
}

fn text(value: &Value) -> String {
    value.as_str().expect("a word").to_owned()
}

fn points(rows: Value) -> Vec<Point> {
    let rows: Vec<_> = serde_json::from_value(rows).expect("rows of points");
    let point = |(group, index, value, unsolicited)| Point { group, index, value, unsolicited };
    rows.into_iter().map(point).collect()
}
