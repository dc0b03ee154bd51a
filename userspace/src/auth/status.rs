//! What `status` says of an authenticated link.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::Reason;
use super::terms::Terms;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct AuthStatus {
    pub name: String,
    /// False only if the latest key change failed. None can be tried before the master speaks.
    pub ready: bool,
    /// Unknown until the master has spoken.
    pub role: Option<Role>,
    /// Whether keys are agreed now.
    pub keyed: bool,
    /// The name of the reason why the latest key change failed.
    pub failure: Option<String>,
    pub key_changes: u64,
    /// Critical requests that were authenticated.
    pub requests: u64,
    /// Authenticated broadcasts, sent on this link or let through.
    pub broadcasts: u64,
    /// At the master, the broadcasts that its user has signed, for all links together.
    pub signed: Option<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Role {
    Signs,
    Verifies,
}

#[derive(Clone, Copy, Default, Hash)]
pub struct Counts {
    pub key_changes: u64,
    pub requests: u64,
    pub broadcasts: u64,
}

impl AuthStatus {
    pub(super) fn new(
        terms: &Terms,
        role: Option<Role>,
        failure: Option<Reason>,
        Counts { key_changes, requests, broadcasts }: Counts,
    ) -> AuthStatus {
        AuthStatus {
            name: terms.link.name.clone(),
            ready: failure.is_none(),
            role,
            failure: failure.map(|reason| reason.name().to_owned()),
            key_changes,
            requests,
            broadcasts,
            ..AuthStatus::default()
        }
    }
}

impl fmt::Display for AuthStatus {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let AuthStatus { name, key_changes, requests, broadcasts, .. } = self;
        let done = match self.role {
            Some(Role::Signs) => "signed",
            Some(Role::Verifies) => "verified",
            None => return write!(out, "{name}: waiting for the master to speak"),
        };
        match &self.failure {
            Some(reason) => write!(out, "{name}: the key change failed ({reason})")?,
            None if self.keyed => write!(out, "{name}: keys agreed")?,
            None => write!(out, "{name}: no keys")?,
        }
        write!(out, "; {done}: requests {requests}, broadcasts {broadcasts}")?;
        write!(out, "; key changes {key_changes}")
    }
}
