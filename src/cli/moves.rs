//! `slotwise move` and `slotwise rebalance`: show the plan, ask, start, and follow.

use std::{ffi::OsString, os::unix::ffi::OsStrExt};

use anyhow::{Result, bail};
use clap::{
    Args,
    builder::{PossibleValuesParser, TypedValueParser},
    value_parser,
};
use reqwest::Method;
use serde_json::{Value, json};
use slotwise_admin_api::model::{Holding, Migration, PlanView, Topology, Transfer};
use slotwise_topology::{ShardId, Slot, SlotSet, placement::Strategy};

use super::{
    follow::follow,
    print::{self, Table, counted, number},
    session::{Answer, Session, confirm},
};
use crate::exit::Exit;

#[derive(Args)]
pub struct Move {
    /// Slots and ranges, such as 0-99,200
    #[arg(required_unless_present = "key")]
    slots: Option<SlotSet>,
    /// The slot of this key, with all other keys in it. Repeats
    #[arg(long)]
    key: Vec<OsString>,
    /// The shard that gets them
    #[arg(long, value_name = "SHARD")]
    to: ShardId,
    #[command(flatten)]
    manner: Manner,
}

#[derive(Args)]
pub struct Rebalance {
    /// Leave this shard with no slots. Repeats
    #[arg(long, value_name = "SHARD", value_delimiter = ',')]
    pub drain: Vec<ShardId>,
    #[command(flatten)]
    pub placement: Placement,
    #[command(flatten)]
    pub manner: Manner,
}

#[derive(Args)]
pub struct Placement {
    /// How slots are given to shards; `slotwise simulate` compares these
    #[arg(long, value_name = "NAME", default_value = "balanced", value_parser = strategy())]
    strategy: Strategy,
    /// Virtual nodes per unit of weight, for ring and bounded [default: 160]
    #[arg(long, value_name = "N")]
    vnodes: Option<u32>,
    /// How far a shard may be from its share [default: 0.25 for bounded, 0.05 for load and memory]
    #[arg(long, value_name = "FRACTION")]
    epsilon: Option<f64>,
}

#[derive(Args)]
pub struct Manner {
    /// Copy no faster than this
    #[arg(long, value_name = "N", value_parser = value_parser!(u64).range(1..))]
    max_keys_per_sec: Option<u64>,
    /// Go on although a target evicts keys to make room; for caches
    #[arg(long)]
    allow_eviction: bool,
    /// Show the plan and stop
    #[arg(long)]
    dry_run: bool,
    /// Do not ask
    #[arg(short, long)]
    yes: bool,
    /// Start the migration and return at once
    #[arg(long)]
    detach: bool,
}

pub fn strategy() -> impl TypedValueParser<Value = Strategy> {
    PossibleValuesParser::new(Strategy::ALL.map(Strategy::name)).try_map(|name| name.parse())
}

impl Move {
    pub async fn run(self, session: &Session) -> Result<Exit> {
        let mut slots = self.slots.unwrap_or_default();
        self.key.iter().for_each(|key| slots.insert(Slot::of(key.as_bytes())));
        let Topology { shards, epoch, .. } = session.get("/topology").await?.value;
        if !shards.iter().any(|shard| shard.id == self.to) {
            bail!("there is no shard {}; `slotwise shard list` shows them", self.to);
        }
        let moves: Vec<_> = (shards.into_iter())
            .map(|from| Transfer {
                slots: &from.slots & &slots,
                from: from.id,
                to: self.to.clone(),
            })
            .filter(|transfer| transfer.from != self.to && !transfer.slots.is_empty())
            .collect();
        let count = moves.iter().map(|transfer| transfer.slots.len() as u64).sum();
        let text = match count {
            0 => format!("Nothing to move: {} already has those slots.", self.to),
            _ => transfers(&moves).to_string(),
        };
        let plan = json!({"epoch": epoch, "slots_to_move": count, "moves": moves});
        let request = json!({"slots": slots, "to": self.to});
        self.manner
            .carry_out(session, Answer { json: plan, value: text }, count, "/migrations", request)
            .await
    }
}

impl Rebalance {
    pub async fn run(self, session: &Session) -> Result<Exit> {
        let Placement { strategy, vnodes, epsilon } = self.placement;
        let mut request = json!({"strategy": strategy, "drain": self.drain, "vnodes": vnodes, "epsilon": epsilon});
        let Answer { json, value } =
            session.call::<PlanView>(Method::POST, "/plans", request.clone()).await?;
        // The epoch makes sure that what runs is the plan that was shown.
        request["epoch"] = json!(value.epoch);
        let plan = Answer { json, value: describe(&value) };
        self.manner
            .carry_out(session, plan, value.slots_to_move as u64, "/rebalance", request)
            .await
    }
}

impl Manner {
    async fn carry_out(
        &self,
        session: &Session,
        plan: Answer<String>,
        slots: u64,
        path: &str,
        mut request: Value,
    ) -> Result<Exit> {
        // With --json, even an empty plan is run, so that the result is always a migration.
        if self.dry_run || (slots == 0 && !session.wants_json) {
            return Ok(session.show(&plan, String::clone));
        }
        session.tell(plan.value);
        confirm(self.yes || slots == 0, &format!("Move {}?", counted(slots, "slot")))?;
        request["max_keys_per_sec"] = json!(self.max_keys_per_sec);
        request["allow_eviction"] = json!(self.allow_eviction.then_some(true));
        let started = session.call(Method::POST, path, request).await?;
        if !self.detach {
            return follow(session, started).await;
        }
        Ok(session.show(&started, |Migration { id, .. }| {
            format!(
                "\nStarted migration {id}. `slotwise migration follow {id}` shows its progress."
            )
        }))
    }
}

fn describe(plan: &PlanView) -> String {
    let mut table = Table::new(&["SHARD", ">WEIGHT", ">SLOTS", ">KEYS", ">DATA", ">REQUESTS/S"]);
    for shard in &plan.shards {
        let change = |show: fn(&Holding) -> String| match (show(&shard.before), show(&shard.after))
        {
            (before, after) if before == after => before,
            (before, after) => format!("{before} → {after}"),
        };
        table.row(&[
            &shard.id,
            &shard.weight,
            &change(|held| number(held.slots as u64)),
            &change(|held| number(held.keys)),
            &change(|held| print::bytes(held.bytes)),
            &change(|held| number(held.requests_per_sec.round() as u64)),
        ]);
    }
    let mut text = match plan.slots_to_move as u64 {
        0 => format!("{table}\nNothing to move.\n"),
        slots => format!(
            "{table}\nTo move: {}, with about {} ({}).\n",
            counted(slots, "slot"),
            counted(plan.keys_to_move, "key"),
            print::bytes(plan.bytes_to_move)
        ),
    };
    for warning in &plan.warnings {
        text += &format!("Warning: {}\n", print::plain(&warning.message));
    }
    text
}

pub fn transfers(moves: &[Transfer]) -> Table {
    let mut table = Table::new(&["FROM", "TO", ">SLOTS", "RANGES"]);
    for Transfer { from, to, slots } in moves {
        table.row(&[from, to, &number(slots.len() as u64), &print::ranges(slots)]);
    }
    table
}
