//! `slotwise simulate`: compares the strategies on an imagined cluster, with no server.

use std::{collections::HashMap, path::PathBuf};

use anyhow::{Result, bail};
use clap::{Args, value_parser};
use slotwise_topology::{
    MAX_SHARDS, ShardId,
    placement::{Member, Options, Strategy},
    simulate::{Change, DEFAULT_SWEEP, Keys, MAX_GENERATED_KEYS, Outcome, Report, Scenario},
};

use crate::{
    cli::{
        self,
        print::{Table, counted, percent, say},
    },
    text,
};

const LONGEST_LIST_BYTES: u64 = 2 << 30;
const SHOWN_DESTINATIONS: usize = 6;

#[derive(Args)]
pub struct Simulate {
    /// The cluster before the change: a number of shards, or names with weights, as in a,b,c=2
    #[arg(long, value_name = "SHARDS", default_value = "3", value_parser = shards)]
    shards: Shards,
    /// Add this shard [the default change: one more, of weight 1]
    #[arg(long, value_name = "ID[=WEIGHT]", group = "change", value_parser = member)]
    add: Option<Member>,
    /// Remove this shard
    #[arg(long, value_name = "ID", group = "change")]
    remove: Option<ShardId>,
    /// Give this shard another weight
    #[arg(long, value_name = "ID=WEIGHT", group = "change", value_parser = weighted_member)]
    reweight: Option<Member>,
    /// Compare only these [default: all]
    #[arg(long, value_name = "NAME", value_delimiter = ',', value_parser = cli::strategy())]
    strategy: Vec<Strategy>,
    /// Virtual nodes per unit of weight, for ring and bounded [default: 160]
    #[arg(long, value_name = "N")]
    vnodes: Option<u32>,
    /// How far a shard may be from its share [default: 0.25 for bounded, 0.05 for load and memory]
    #[arg(long, value_name = "FRACTION")]
    epsilon: Option<f64>,
    /// Try the ring with these numbers of virtual nodes
    #[arg(long, value_name = "N", value_delimiter = ',', default_values_t = DEFAULT_SWEEP)]
    sweep: Vec<u32>,
    /// How many keys to generate
    #[arg(long, value_name = "N", default_value = "100000", value_parser = value_parser!(u64).range(1..=MAX_GENERATED_KEYS))]
    keys: u64,
    /// Make the nth key's requests proportional to 1 / n^EXPONENT [default: all equally busy]
    #[arg(long, value_name = "EXPONENT", num_args = 0..=1, default_missing_value = "1", value_parser = exponent)]
    zipf: Option<f64>,
    /// Your own keys, one on each line, or - for standard input. A repeated key counts as busier
    #[arg(long, value_name = "FILE", conflicts_with_all = ["keys", "zipf"])]
    key_file: Option<PathBuf>,
    /// Take each line of the file as the very bytes of a key: not decoded, not trimmed
    #[arg(long, requires = "key_file")]
    raw_keys: bool,
    /// Print JSON in place of tables
    #[arg(long)]
    json: bool,
}

#[derive(Clone)]
struct Shards(Vec<Member>);

fn shards(text: &str) -> Result<Shards, String> {
    match text.parse::<i128>() {
        Ok(count) if (1..=MAX_SHARDS as i128).contains(&count) => {
            Ok(Shards(Scenario::growing(count as usize).shards))
        }
        Ok(_) => Err(format!("a cluster has 1 to {MAX_SHARDS} shards")),
        Err(_) => text.split(',').map(member).collect::<Result<_, _>>().map(Shards),
    }
}

fn member(text: &str) -> Result<Member, String> {
    let (id, weight) = text.split_once('=').unwrap_or((text, "1"));
    Ok(Member {
        id: id.trim().parse::<ShardId>().map_err(|why| why.to_string())?,
        weight: weight.trim().parse().map_err(|_| "a weight is a whole number, as in s1=2")?,
    })
}

fn weighted_member(text: &str) -> Result<Member, String> {
    if text.contains('=') { member(text) } else { Err("give the new weight, as in s1=2".into()) }
}

fn exponent(text: &str) -> Result<f64, &'static str> {
    let exponent = text.parse().ok().filter(|exponent| (0.0..=10.0).contains(exponent));
    exponent.ok_or("write a number from 0 to 10; real traffic is often near 1")
}

impl Simulate {
    pub fn run(&self) -> Result<()> {
        let scenario = Scenario {
            shards: self.shards.0.clone(),
            change: self.change()?,
            strategies: match self.strategy.is_empty() {
                true => Strategy::ALL.into(),
                false => self.strategy.clone(),
            },
            options: Options { vnodes: self.vnodes, epsilon: self.epsilon },
            sweep: self.sweep.clone(),
        };
        let report = scenario.run(&self.keys()?)?;
        say(match self.json {
            true => serde_json::to_string_pretty(&report)?,
            false => describe(&scenario, &report),
        });
        Ok(())
    }

    fn change(&self) -> Result<Change> {
        Ok(match (&self.add, &self.remove, &self.reweight) {
            (Some(member), ..) => Change::Add(member.clone()),
            (_, Some(id), _) => Change::Remove(id.clone()),
            (.., Some(member)) => Change::Reweight(member.clone()),
            _ => {
                let mut names = (self.shards.0.len() + 1..).map(|number| format!("s{number}"));
                let free = names.find(|name| self.shards.0.iter().all(|m| m.id.as_str() != name));
                Change::Add(Member { id: free.unwrap_or_default().parse()?, weight: 1 })
            }
        })
    }

    fn keys(&self) -> Result<Keys> {
        let Some(path) = &self.key_file else {
            return Ok(Keys::zipf(self.keys, self.zipf.unwrap_or(0.0)));
        };
        let bytes = text::read_bytes(path, LONGEST_LIST_BYTES)?;
        let bytes = match (self.raw_keys, bytes) {
            (true, bytes) => bytes,
            (false, bytes) => match text::decode(path, bytes) {
                Ok(text) => text.into_bytes(),
                Err(error) => bail!("{error}, or pass --raw-keys if the keys are binary"),
            },
        };
        let mut requests: HashMap<&[u8], f64> = HashMap::new();
        let lines = bytes.split(|&byte| byte == b'\n');
        let lines = lines.map(|line| if self.raw_keys { line } else { line.trim_ascii() });
        for key in lines.filter(|line| !line.is_empty()) {
            *requests.entry(key).or_default() += 1.0;
        }
        if requests.is_empty() {
            bail!("{} holds no keys; `redis-cli --scan` prints such a list", path.display());
        }
        let mut keys = Keys::new();
        requests.into_iter().for_each(|(key, requests)| keys.add(key, requests));
        Ok(keys)
    }
}

fn describe(scenario: &Scenario, report: &Report) -> String {
    let change = match &scenario.change {
        Change::Add(member) => format!("Adding {} to", member.id),
        Change::Remove(id) => format!("Removing {id} from"),
        Change::Reweight(Member { id, weight }) => format!("Giving {id} weight {weight} among"),
    };
    let mut text = format!(
        "{change} {}, with {}. An even result must move {} of the keys.\n\n{}",
        counted(scenario.shards.len() as u64, "shard"),
        counted(report.keys, "key"),
        percent(report.least_moved),
        strategies(report, matches!(scenario.change, Change::Remove(_))),
    );
    let notes = report.strategies.iter().flat_map(|outcome| {
        outcome.warnings.iter().map(|note| format!("\n{}: {}", outcome.strategy, note.message))
    });
    text = (text + &notes.collect::<String>()).trim_end().into();
    let mut sweep =
        Table::new(&[">VIRTUAL NODES", ">MOVED", ">STD DEV", ">IN THEORY", ">MAX/MEAN"]);
    for point in &report.sweep {
        sweep.row(&[
            &point.vnodes,
            &percent(point.moved),
            &percent(point.keys.std_dev),
            &percent(point.expected_std_dev),
            &format!("{:.2}", point.keys.max_over_mean),
        ]);
    }
    format!("{text}\n\nThe ring, by its virtual nodes per unit of weight:\n\n{sweep}")
}

fn strategies(report: &Report, is_removal: bool) -> Table {
    let mut table = Table::new(&[
        "STRATEGY",
        ">MOVED",
        ">LEAST",
        ">STD DEV",
        ">MAX/MEAN",
        ">MAX/MEAN REQUESTS",
        if is_removal { "ITS KEYS GO TO" } else { "" },
    ]);
    for outcome in &report.strategies {
        table.row(&[
            &outcome.strategy,
            &percent(outcome.moved),
            &percent(report.least_moved),
            &percent(outcome.keys.std_dev),
            &format!("{:.2}", outcome.keys.max_over_mean),
            &format!("{:.2}", outcome.requests.max_over_mean),
            &destinations(outcome),
        ]);
    }
    table
}

/// The shards that take the most.
fn destinations(outcome: &Outcome) -> String {
    let mut all: Vec<_> = outcome.destinations.iter().collect();
    all.sort_by(|a, b| b.share.total_cmp(&a.share));
    let shown = all.iter().take(SHOWN_DESTINATIONS);
    let shown: Vec<_> = shown.map(|to| format!("{} {}", to.shard, percent(to.share))).collect();
    match all.len() - shown.len() {
        0 => shown.join(", "),
        more => format!("{} and {more} more", shown.join(", ")),
    }
}
