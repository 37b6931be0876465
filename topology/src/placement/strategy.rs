//! The strategies by name, and their options.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};

use super::PlanError;

pub const DEFAULT_VNODES: u32 = 160;
pub const MAX_VNODES: u32 = 10_000;

/// How slots are given to shards.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Strategy {
    #[default]
    Balanced,
    Ring,
    Bounded,
    Jump,
    Rendezvous,
    Maglev,
    Modulo,
    Load,
    Memory,
}

/// What is left out takes the strategy's default.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Options {
    /// Points on the ring per unit of weight, for `ring` and `bounded`.
    pub vnodes: Option<u32>,
    /// How far a shard may be from its share, for `bounded`, `load` and `memory`.
    pub epsilon: Option<f64>,
}

impl Strategy {
    pub const ALL: [Self; 9] = [
        Self::Balanced,
        Self::Ring,
        Self::Bounded,
        Self::Jump,
        Self::Rendezvous,
        Self::Maglev,
        Self::Modulo,
        Self::Load,
        Self::Memory,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Balanced => "balanced",
            Self::Ring => "ring",
            Self::Bounded => "bounded",
            Self::Jump => "jump",
            Self::Rendezvous => "rendezvous",
            Self::Maglev => "maglev",
            Self::Modulo => "modulo",
            Self::Load => "load",
            Self::Memory => "memory",
        }
    }

    pub fn takes_weights(self) -> bool {
        !matches!(self, Self::Jump | Self::Modulo)
    }

    pub fn default_epsilon(self) -> f64 {
        if self == Self::Bounded { 0.25 } else { 0.05 }
    }
}

impl FromStr for Strategy {
    type Err = PlanError;

    fn from_str(name: &str) -> Result<Self, PlanError> {
        let found = Self::ALL.into_iter().find(|strategy| strategy.name() == name);
        found.ok_or_else(|| PlanError::UnknownStrategy(name.into()))
    }
}

impl fmt::Display for Strategy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl Options {
    pub fn check(self) -> Result<(), PlanError> {
        match self {
            Self { vnodes: Some(vnodes), .. } if !(1..=MAX_VNODES).contains(&vnodes) => {
                Err(PlanError::Vnodes(vnodes))
            }
            Self { epsilon: Some(epsilon), .. } if !(0.001..=10.0).contains(&epsilon) => {
                Err(PlanError::Epsilon(epsilon))
            }
            _ => Ok(()),
        }
    }
}
