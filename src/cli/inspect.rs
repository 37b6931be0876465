//! `slotwise locate`, `hot-keys` and `events`.

use std::{
    os::unix::ffi::OsStrExt,
    time::{Duration, UNIX_EPOCH},
};

use anyhow::Result;
use percent_encoding::{NON_ALPHANUMERIC, percent_encode};
use slotwise_admin_api::model::{EventPage, HotKey, Location};

use super::{
    Listing, Locate,
    print::{Table, number, plain},
    session::Session,
};
use crate::exit::Exit;

pub async fn locate(Locate { key, db }: Locate, session: &Session) -> Result<Exit> {
    let key = percent_encode(key.as_bytes(), NON_ALPHANUMERIC);
    let location = session.get(&format!("/locate?db={db}&key={key}")).await?;
    Ok(session.show(&location, |Location { slot, shard, primary, hash_tag, pinned, .. }| {
        let why = match hash_tag {
            _ if *pinned => format!(", like all of the pinned database {db}"),
            Some(tag) => format!(", by the hash tag {{{}}}", plain(tag)),
            None => String::new(),
        };
        format!("slot {slot} on shard {shard} ({primary}){why}")
    }))
}

pub async fn hot_keys(Listing { limit }: Listing, session: &Session) -> Result<Exit> {
    let keys = session.get::<Vec<HotKey>>(&format!("/hot-keys?limit={limit}")).await?;
    Ok(session.show(&keys, |keys| {
        let mut table = Table::new(&[">REQUESTS/S", "SHARD", ">SLOT", ">DB", "KEY"]);
        for HotKey { key, db, ops_per_sec, slot, shard } in keys {
            table.row(&[&number(ops_per_sec.round() as u64), shard, slot, db, key]);
        }
        table
    }))
}

pub async fn events(Listing { limit }: Listing, session: &Session) -> Result<Exit> {
    let page = session.get::<EventPage>(&format!("/events?limit={limit}")).await?;
    Ok(session.show(&page, |page| {
        let mut table = Table::new(&["TIME", "EVENT"]);
        for event in page.events.iter().rev() {
            let time = UNIX_EPOCH + Duration::from_millis(event.at_ms);
            table.row(&[&humantime::format_rfc3339_seconds(time), &event.text]);
        }
        table
    }))
}
