//! Why an attempt to move slots ended. In every case the slots not yet handed over stay put.

use slotwise_resp::Error;

use crate::Problem;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Failure {
    #[error("the migration was stopped")]
    Stopped,
    /// Likely to pass: a server is down, a connection broke, someone flushed.
    #[error("{0}")]
    Passing(String),
    /// The target is out of memory. Each attempt takes room from its own keys, so few are made.
    #[error("{0}")]
    Full(String),
    /// Needs a person.
    #[error("{0}")]
    Lasting(String),
}

impl Failure {
    /// `server` reads as `shard s1 (host:port)`.
    pub fn at(server: &str, error: Error) -> Self {
        let Error::Refused(text) = &error else {
            return Self::Passing(format!("{server}: {error}"));
        };
        let said = format!("{server} answered: {text:.300}");
        if text.starts_with("OOM") {
            Self::Full(format!("{said} Raise its maxmemory, or choose another target"))
        } else if text.contains("DUMP payload") || text.contains("Bad data format") {
            Self::Lasting(format!(
                "{said}. It cannot read the source's data; give it a version that is no older, \
                 and the same modules"
            ))
        } else if text.starts_with("NOPERM") || text.starts_with("ERR unknown") {
            Self::Lasting(format!("{said}. Allow this command to Slotwise's user"))
        } else {
            Self::Passing(said)
        }
    }
}

impl From<Problem> for Failure {
    fn from(problem: Problem) -> Self {
        Self::Passing(problem.detail)
    }
}

impl From<Failure> for Problem {
    fn from(failure: Failure) -> Self {
        Self::conflict(failure)
    }
}
