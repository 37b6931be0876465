//! Copies a big stream in pieces, with its consumer groups and their pending entries.

use std::{
    collections::BTreeMap,
    hash::{DefaultHasher, Hash, Hasher},
};

use slotwise_resp::{Frame, Reply};

use super::{Failure, Peer, pieces::Pieces};

const PENDING_PAGE: usize = 2000;

type Id = (u64, u64);

/// What tracking does not report of a stream, except for its pending entries.
struct Outline {
    /// The arguments of `XSETID`.
    counters: [Vec<u8>; 3],
    groups: Vec<Group>,
}

#[derive(Hash)]
struct Group {
    name: Vec<u8>,
    last_delivered: Vec<u8>,
    entries_read: Vec<u8>,
    consumers: Vec<Vec<u8>>,
}

struct Pending<'a> {
    id: Id,
    consumer: &'a [u8],
    idle_ms: &'a [u8],
    deliveries: &'a [u8],
}

/// Returns the fingerprint of what was copied.
pub async fn copy(pieces: &mut Pieces<'_>) -> Result<u64, Failure> {
    let step = pieces.length(b"XLEN").await?.1 as usize;
    let (name, temporary) = (pieces.name, pieces.temporary);
    let (source, target) = (&mut pieces.copier.source, &mut pieces.copier.target);
    let outline = Outline::read(source, name).await?;
    outline.create(target, temporary);
    let (mut fingerprint, mut start) = (outline.fingerprint(), "-".to_owned());
    loop {
        let count = step.to_string();
        let range = [b"XRANGE", name, start.as_bytes(), b"+", b"COUNT", count.as_bytes()];
        let entries = source.call(&range).await?;
        let mut pendings = Vec::new();
        for group in &outline.groups {
            pendings.push(pending_page(source, name, group, &start, step).await?);
        }
        // A full page may have more behind it, so this piece ends where the first of those does.
        let pages = pendings.iter().chain([&entries]);
        let end = pages.filter_map(|page| id_of(page.frame().element(step - 1)?)).min();
        let within = |id: &Id| end.is_none_or(|end| *id <= end);

        let entry = |entry| Some((id_of(entry).filter(within)?, entry.element(1)));
        let mut fields: BTreeMap<Id, _> = entries.frame().elements().filter_map(entry).collect();
        let mut claims = Vec::new();
        for (group, page) in outline.groups.iter().zip(&pendings) {
            for pending in page.frame().elements().filter_map(Pending::of).filter(|p| within(&p.id))
            {
                fingerprint = fingerprint.wrapping_add(pending.fingerprint(group));
                fields.entry(pending.id).or_insert(None);
                claims.push((group, pending));
            }
        }
        target.settle().await?;
        write_piece(target, temporary, &fields, &claims);
        target.send().await?;
        match end {
            Some(end) if end < (u64::MAX, u64::MAX) => start = format!("({}", text(end)),
            _ => break,
        }
    }
    let [last, added, deleted] = &outline.counters;
    target.queue(&[b"XSETID", temporary, last, b"ENTRIESADDED", added, b"MAXDELETEDID", deleted]);
    Ok(fingerprint)
}

/// An entry can be pending after it was deleted. Only one that exists can be claimed, so such an
/// entry is added, claimed and deleted again.
fn write_piece(
    target: &mut Peer,
    key: &[u8],
    entries: &BTreeMap<Id, Option<Frame<'_>>>,
    claims: &[(&Group, Pending<'_>)],
) {
    for (id, fields) in entries {
        let fields = fields.unwrap_or(Frame(b"*2\r\n$0\r\n\r\n$0\r\n\r\n"));
        let id = text(*id);
        target.queue_with(&[b"XADD", key, id.as_bytes()], fields.elements().count(), fields.body());
    }
    for (group, Pending { id, consumer, idle_ms, deliveries }) in claims {
        let id = text(*id);
        let claim: [&[u8]; _] = [b"XCLAIM", key, &group.name, consumer, b"0", id.as_bytes()];
        let state: [&[u8]; _] = [b"IDLE", idle_ms, b"RETRYCOUNT", deliveries, b"FORCE", b"JUSTID"];
        target.queue(&[claim, state].concat());
    }
    for (id, _) in entries.iter().filter(|(_, fields)| fields.is_none()) {
        target.queue(&[b"XDEL", key, text(*id).as_bytes()]);
    }
}

/// Equals what [`copy`] returned if the groups are as they were copied.
pub async fn fingerprint(source: &mut Peer, name: &[u8]) -> Result<u64, Failure> {
    let outline = Outline::read(source, name).await?;
    let mut fingerprint = outline.fingerprint();
    for group in &outline.groups {
        let mut start = Some("-".to_owned());
        while let Some(from) = start {
            let page = pending_page(source, name, group, &from, PENDING_PAGE).await?;
            let pending = page.frame().elements().filter_map(Pending::of);
            fingerprint =
                pending.fold(fingerprint, |sum, p| sum.wrapping_add(p.fingerprint(group)));
            let last = page.frame().element(PENDING_PAGE - 1).and_then(id_of);
            start = last.map(|last| format!("({}", text(last)));
        }
    }
    Ok(fingerprint)
}

impl Outline {
    async fn read(source: &mut Peer, name: &[u8]) -> Result<Self, Failure> {
        let field = |frame: Frame<'_>, name| Some(frame.field(name)?.bytes()?.to_vec());
        let stream = source.call(&[b"XINFO", b"STREAM", name]).await?;
        let counters = ["last-generated-id", "entries-added", "max-deleted-entry-id"]
            .map(|counter| field(stream.frame(), counter).unwrap_or(b"0".into()));
        let (listed, mut groups) = (source.call(&[b"XINFO", b"GROUPS", name]).await?, Vec::new());
        for entry in listed.frame().elements() {
            let group = field(entry, "name").unwrap_or_default();
            let consumers = source.call(&[b"XINFO", b"CONSUMERS", name, &group]).await?;
            groups.push(Group {
                name: group,
                last_delivered: field(entry, "last-delivered-id").unwrap_or_default(),
                entries_read: field(entry, "entries-read").unwrap_or(b"-1".into()),
                consumers: consumers.frame().elements().filter_map(|c| field(c, "name")).collect(),
            });
        }
        Ok(Self { counters, groups })
    }

    fn create(&self, target: &mut Peer, key: &[u8]) {
        // The only way to an empty stream that leaves its counters at zero.
        target.queue(&[b"XGROUP", b"CREATE", key, b"maker", b"0", b"MKSTREAM"]);
        target.queue(&[b"XGROUP", b"DESTROY", key, b"maker"]);
        for Group { name, last_delivered, entries_read, consumers } in &self.groups {
            let read = b"ENTRIESREAD";
            target.queue(&[b"XGROUP", b"CREATE", key, name, last_delivered, read, entries_read]);
            for consumer in consumers {
                target.queue(&[b"XGROUP", b"CREATECONSUMER", key, name, consumer]);
            }
        }
    }

    fn fingerprint(&self) -> u64 {
        hash((&self.counters, &self.groups))
    }
}

impl<'a> Pending<'a> {
    fn of(entry: Frame<'a>) -> Option<Self> {
        let part = |at| entry.element(at)?.bytes();
        Some(Self {
            id: id_of(entry)?,
            consumer: part(1)?,
            idle_ms: part(2)?,
            deliveries: part(3)?,
        })
    }

    fn fingerprint(&self, group: &Group) -> u64 {
        hash((&group.name, self.id, self.consumer, self.deliveries))
    }
}

async fn pending_page(
    source: &mut Peer,
    name: &[u8],
    group: &Group,
    start: &str,
    count: usize,
) -> Result<Reply, Failure> {
    let count = count.to_string();
    source.call(&[b"XPENDING", name, &group.name, start.as_bytes(), b"+", count.as_bytes()]).await
}

/// The id that an entry, or a pending entry, starts with.
fn id_of(entry: Frame<'_>) -> Option<Id> {
    let (time, sequence) = entry.element(0)?.text()?.split_once('-')?;
    Some((time.parse().ok()?, sequence.parse().ok()?))
}

fn text((time, sequence): Id) -> String {
    format!("{time}-{sequence}")
}

fn hash(value: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}
