//! Commands that are not in our table, described by a backend's `COMMAND` reply.

use slotwise_resp::{Args, Frame, Hello};

use super::{Across, Command, Commands, Effect, INDEX_SIZE, Keys, QUOTED_BYTES, Route};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct KeySpec {
    start: Start,
    extent: Extent,
}

#[derive(Clone, Debug, PartialEq, Eq)]
enum Start {
    Index(usize),
    /// After this word, looked for from a position; backwards from the end if that is negative.
    Keyword(String, i64),
}

#[derive(Clone, Debug, PartialEq, Eq)]
enum Extent {
    /// A negative `last` counts from the end, or with a `limit`, takes that fraction of the rest.
    Range {
        last: i64,
        step: usize,
        limit: usize,
    },
    Counted {
        count_at: usize,
        first: usize,
        step: usize,
    },
}

impl KeySpec {
    pub fn parse(spec: Frame<'_>) -> Option<Self> {
        let (begin, find) = (spec.field("begin_search")?, spec.field("find_keys")?);
        let number = |part: Frame<'_>, name| {
            part.field("spec")?
                .field(name)?
                .integer()
                .filter(|number| number.unsigned_abs() < 1 << 20)
        };
        let size = |part, name| usize::try_from(number(part, name)?).ok();
        let start = match begin.field("type")?.text()? {
            "index" => Start::Index(size(begin, "index")?),
            "keyword" => Start::Keyword(
                begin.field("spec")?.field("keyword")?.text()?.into(),
                number(begin, "startfrom")?,
            ),
            _ => return None,
        };
        let step = size(find, "keystep")?.max(1);
        let extent = match find.field("type")?.text()? {
            "range" => {
                Extent::Range { last: number(find, "lastkey")?, step, limit: size(find, "limit")? }
            }
            "keynum" => Extent::Counted {
                count_at: size(find, "keynumidx")?,
                first: size(find, "firstkey")?,
                step,
            },
            _ => return None,
        };
        Some(Self { start, extent })
    }

    pub fn find(&self, args: Args<'_>, positions: &mut Vec<usize>) {
        let start = match &self.start {
            Start::Index(index) => Some(*index),
            Start::Keyword(word, from @ 0..) => {
                (*from as usize..args.len()).find(|&at| args.is(at, word)).map(|at| at + 1)
            }
            Start::Keyword(word, from) => {
                (1..=args.len().saturating_sub(from.unsigned_abs() as usize))
                    .rfind(|&at| args.is(at, word))
                    .map(|at| at + 1)
            }
        };
        let Some(start) = start.filter(|start| *start < args.len()) else { return };
        let (first, end, step) = match self.extent {
            Extent::Range { last: last @ 0.., step, .. } => {
                (start, start + last as usize + 1, step)
            }
            Extent::Range { last, step, limit } => {
                let end = start + (args.len() - start) / limit.max(1);
                (start, (end + 1).saturating_sub(last.unsigned_abs() as usize), step)
            }
            Extent::Counted { count_at, first, step } => {
                let count = args
                    .integer(start + count_at)
                    .and_then(|count| usize::try_from(count).ok())
                    .unwrap_or(0);
                (start + first, start + first + count.min(args.len()) * step, step)
            }
        };
        positions.extend((first..end.min(args.len())).step_by(step));
    }
}

impl Commands {
    /// These commands and those in `table`, or `None` if it brings nothing new.
    pub fn extended(&self, hello: &Hello, table: Frame<'_>) -> Option<Self> {
        let mut more = self.clone();
        if version_order(&hello.version) < version_order(&self.version) || !self.knows_server {
            (more.server, more.version, more.knows_server) =
                (hello.server.clone(), hello.version.clone(), true);
        }
        for entry in table.elements() {
            more.learn(entry);
            entry
                .element(9)
                .into_iter()
                .flat_map(Frame::elements)
                .for_each(|subcommand| more.learn(subcommand));
        }
        (more.list.len() > self.list.len() || more.version != self.version).then_some(more)
    }

    fn learn(&mut self, entry: Frame<'_>) {
        let Some(name) =
            entry.element(0).and_then(Frame::text).filter(|name| name.len() <= QUOTED_BYTES)
        else {
            return;
        };
        if self.named(name.as_bytes()).is_some() || self.list.len() >= INDEX_SIZE / 2 {
            return;
        }
        let list = |at| entry.element(at).into_iter().flat_map(Frame::elements);
        let flagged = |flag| list(2).any(|word| word.text() == Some(flag));
        let specs: Option<Vec<KeySpec>> = list(8).map(KeySpec::parse).collect();
        let route = match &specs {
            _ if list(9).next().is_some() => Route::Family,
            _ if flagged("admin") => {
                Route::Refused("it administers one server; send it to a backend directly")
            }
            _ if flagged("blocking") => {
                Route::Refused("it can block, and would stall a connection that clients share")
            }
            None => Route::Refused("the server does not say which of its arguments are keys"),
            Some(specs) if specs.is_empty() => {
                Route::Refused("it names no key, so no one shard can answer it")
            }
            Some(_) => Route::Keyed(Across::Refused),
        };
        // Commands are never forgotten and their number is bounded, so they can live for good.
        self.add(Box::leak(Box::new(Command {
            id: self.list.len() as u16,
            name: name.to_lowercase().leak(),
            arity: entry
                .element(1)
                .and_then(Frame::integer)
                .and_then(|arity| arity.try_into().ok())
                .unwrap_or(-1),
            effect: if flagged("readonly") { Effect::Look } else { Effect::Write },
            keys: Keys::Learned(specs.unwrap_or_default().leak()),
            route,
        })));
    }
}

fn version_order(version: &str) -> Vec<u32> {
    version.split('.').map_while(|part| part.parse().ok()).collect()
}
