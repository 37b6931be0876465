//! Finds the keys among a command's arguments.
//!
//! Arguments that Redis will reject may give no keys. The command then goes to any shard, so the
//! client gets Redis's own error.

use slotwise_resp::Args;

use super::learned::KeySpec;

/// A command that stores its result gives the destination first.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Keys {
    None,
    /// Argument 1 alone: by far the commonest.
    First,
    At(&'static [usize]),
    /// From this argument to the last, but for so many.
    From(usize, usize),
    /// Keys and values in turn.
    Pairs,
    /// A count at this position, then that many keys.
    Counted(usize),
    /// A destination, a count, then that many keys.
    StoreCounted,
    Streams,
    Sort,
    /// Argument 1, and a `STORE` among the options that start at this position.
    Radius(usize),
    /// Argument 1, in two databases.
    Move,
    /// Arguments 2 and 1, perhaps in two databases.
    Copy,
    Learned(&'static [KeySpec]),
}

impl Keys {
    pub fn find(self, args: Args<'_>, positions: &mut Vec<usize>) {
        match self {
            Self::None => {}
            Self::First | Self::Move => positions.push(1),
            Self::Copy => positions.extend([2, 1]),
            Self::At(fixed) => positions.extend(fixed),
            Self::From(first, spared) => positions.extend(first..args.len() - spared),
            Self::Pairs if args.len() % 2 == 1 => positions.extend((1..args.len()).step_by(2)),
            Self::Pairs => {}
            Self::Counted(at) => positions.extend(counted(args, at)),
            Self::StoreCounted => positions.extend([1].into_iter().chain(counted(args, 2))),
            Self::Streams => positions.extend(StreamOptions::of(args).keys),
            Self::Sort => positions.extend(SortOptions::of(args).store.into_iter().chain([1])),
            Self::Radius(options) => {
                positions.extend(radius_store(args, options).into_iter().chain([1]))
            }
            Self::Learned(specs) => specs.iter().for_each(|spec| spec.find(args, positions)),
        }
    }

    /// The position of the database to which `MOVE` or `COPY` writes.
    pub fn other_database(self, args: Args<'_>) -> Option<usize> {
        match self {
            Self::Move => Some(2),
            Self::Copy => (3..args.len() - 1).rfind(|&at| args.is(at, "DB")).map(|at| at + 1),
            _ => None,
        }
    }
}

fn counted(args: Args<'_>, at: usize) -> std::ops::Range<usize> {
    let count = args
        .integer(at)
        .and_then(|count| usize::try_from(count).ok())
        .filter(|count| *count < args.len() - at);
    at + 1..at + 1 + count.unwrap_or(0)
}

fn radius_store(args: Args<'_>, mut at: usize) -> Option<usize> {
    let mut store = None;
    while at + 1 < args.len() {
        if args.is(at, "STORE") || args.is(at, "STOREDIST") {
            at += 1;
            store = Some(at);
        }
        at += 1;
    }
    store
}

/// Positions in an `XREAD` or `XREADGROUP`.
pub struct StreamOptions {
    /// As many ids follow them.
    pub keys: std::ops::Range<usize>,
    pub timeout: Option<usize>,
}

impl StreamOptions {
    pub fn of(args: Args<'_>) -> Self {
        let (mut at, mut timeout) = (1, None);
        while at + 1 < args.len() && !args.is(at, "STREAMS") {
            if args.is(at, "BLOCK") {
                timeout = Some(at + 1);
            }
            at += if args.is(at, "GROUP") {
                3
            } else {
                1 + usize::from(args.is(at, "BLOCK") || args.is(at, "COUNT"))
            };
        }
        let rest = args.len().saturating_sub(at + 1);
        Self { keys: at + 1..at + 1 + if rest.is_multiple_of(2) { rest / 2 } else { 0 }, timeout }
    }
}

/// Positions in a `SORT`.
#[derive(Default)]
pub struct SortOptions {
    pub store: Option<usize>,
    /// Those of `BY` and `GET` that name other keys.
    pub patterns: Vec<usize>,
}

impl SortOptions {
    pub fn of(args: Args<'_>) -> Self {
        let (mut options, mut at) = (Self::default(), 2);
        while at + 1 < args.len() {
            if args.is(at, "STORE") {
                at += 1;
                options.store = Some(at);
            } else if args.is(at, "BY") || args.is(at, "GET") {
                at += 1;
                options.patterns.extend(args.get(at).contains(&b'*').then_some(at));
            }
            at += 1;
        }
        options
    }
}
