//! Child processes that cannot hang a test or outlive it.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{self, Receiver};
use std::thread;
use std::time::Duration;

use serde_json::Value;
use tempfile::NamedTempFile;

use crate::sys;
use crate::wait::{PATIENCE, poll};

/// Ways to run a [`Command`].
pub trait Run {
    /// Starts it in the background.
    fn start(&mut self) -> Process;

    /// Runs it to its end, however that turns out.
    #[track_caller]
    fn finish(&mut self) -> Finished {
        self.start().wait()
    }

    /// Runs it, demands success, and returns its standard output.
    #[track_caller]
    fn succeed(&mut self) -> String {
        self.finish().exited(0).stdout
    }

    /// Runs it, demands success, and reads its standard output as JSON.
    #[track_caller]
    fn json(&mut self) -> Value {
        self.finish().exited(0).json()
    }
}

/// A running program, spoken to in lines. Dropping it ends it, and in a failing test shows its log.
pub struct Process {
    command: String,
    child: Child,
    stdout: Receiver<String>,
    stderr: NamedTempFile,
}

#[derive(Debug)]
pub struct Finished {
    command: String,
    /// `None` if a signal ended it.
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Run for Command {
    #[track_caller]
    fn start(&mut self) -> Process {
        let command = format!("{self:?}");
        let stderr = NamedTempFile::new().expect("a temporary file");
        self.stdin(Stdio::piped()).stdout(Stdio::piped());
        self.stderr(stderr.reopen().expect("the temporary file opens"));
        let mut child = self.spawn().unwrap_or_else(|error| panic!("{command}: {error}"));
        let output = BufReader::new(child.stdout.take().expect("stdout is piped"));
        let (lines, stdout) = mpsc::channel();
        thread::spawn(move || {
            let mut output = output.split(b'\n').map_while(Result::ok);
            output.try_for_each(|line| lines.send(String::from_utf8_lossy(&line).into_owned()))
        });
        Process { command, child, stdout, stderr }
    }
}

impl Process {
    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// Writes a line to its standard input.
    #[track_caller]
    pub fn say(&mut self, line: &str) {
        let stdin = self.child.stdin.as_mut().expect("stdin is open");
        writeln!(stdin, "{line}").expect("the process reads its input");
    }

    /// Waits for the next line of its standard output.
    #[track_caller]
    pub fn line(&mut self) -> String {
        match self.stdout.recv_timeout(PATIENCE) {
            Ok(line) => line,
            Err(error) => panic!("no line from {}: {error}", self.command),
        }
    }

    #[track_caller]
    pub fn ask(&mut self, line: &str) -> String {
        self.say(line);
        self.line()
    }

    /// Its standard error so far.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.stderr.path()).unwrap_or_default()).into_owned()
    }

    pub fn is_running(&mut self) -> bool {
        matches!(self.child.try_wait(), Ok(None))
    }

    #[track_caller]
    pub fn signal(&mut self, signal: i32) {
        // Once a child has been reaped, its id may be someone else's.
        assert!(self.is_running(), "{} has ended", self.command);
        sys::kill(self.id(), signal).expect("kill");
    }

    /// Closes its standard input and waits for it to end.
    #[track_caller]
    pub fn wait(&mut self) -> Finished {
        self.wait_up_to(PATIENCE)
    }

    #[track_caller]
    pub fn wait_up_to(&mut self, limit: Duration) -> Finished {
        drop(self.child.stdin.take());
        assert!(poll(limit, || !self.is_running()), "{} did not end", self.command);
        let code = self.child.wait().expect("the child has ended").code();
        let lines = std::iter::from_fn(|| self.stdout.recv_timeout(PATIENCE).ok());
        let stdout = lines.map(|line| line + "\n").collect();
        Finished { command: self.command.clone(), code, stdout, stderr: self.log() }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        if self.is_running() {
            let _ = sys::kill(self.id(), libc::SIGTERM);
            let _ = sys::kill(self.id(), libc::SIGCONT);
            if !poll(Duration::from_secs(10), || !self.is_running()) {
                let _ = self.child.kill();
                let _ = self.child.wait();
            }
        }
        if thread::panicking() {
            eprintln!("--- log of {}\n{}", self.command, self.log());
        }
    }
}

impl Finished {
    /// Demands an exit status.
    #[track_caller]
    pub fn exited(self, code: i32) -> Finished {
        let Finished { command, stdout, stderr, .. } = &self;
        assert_eq!(self.code, Some(code), "exit status of {command}\n{stdout}{stderr}");
        self
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        match serde_json::from_str(&self.stdout) {
            Ok(json) => json,
            Err(error) => panic!("{} printed no JSON ({error}):\n{}", self.command, self.stdout),
        }
    }
}
