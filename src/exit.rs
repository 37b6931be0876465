//! The exit codes, which scripts rely on.

use std::process::ExitCode;

use crate::api;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Exit {
    Success = 0,
    /// Refused, declined, or ended badly.
    Failure = 1,
    /// A bad flag, variable or config file.
    Usage = 2,
    Unreachable = 3,
    /// The command worked, and found trouble in the cluster.
    Unhealthy = 4,
    Interrupted = 130,
}

impl Exit {
    pub fn of(error: &anyhow::Error) -> Self {
        match error.downcast_ref() {
            Some(api::Error::Unreachable { .. }) => Self::Unreachable,
            _ => Self::Failure,
        }
    }
}

impl From<Exit> for ExitCode {
    fn from(exit: Exit) -> Self {
        Self::from(exit as u8)
    }
}
