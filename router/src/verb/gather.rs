//! Commands that compute from keys in several slots.
//!
//! They run on the shard of their first key, which is the destination if there is one. Inputs
//! from elsewhere are restored there under temporary names, inside the transaction that computes
//! and then deletes them.

use slotwise_resp::{Args, Frame, Reply, command, encode};
use slotwise_topology::{Slot, names::INTERNAL_PREFIX};

use super::encoded;
use crate::{
    backend::LinkRef,
    command::{Command, Effect, Keys},
    route::{Admitted, Claim, Located, Stop},
    task::{Cx, Outcome, OwnedArgs, check, results},
    worker::Worker,
};

/// A key that is not on the computing shard.
struct Input<'a> {
    key: &'a [u8],
    link: Result<LinkRef, String>,
    temporary: String,
}

pub fn start(
    worker: &mut Worker,
    c: usize,
    command: &'static Command,
    args: Args<'_>,
    located: &Located,
) -> Result<(), Stop> {
    worker.drain_first(c)?;
    let mut claim = Claim::on(located.slots.clone(), command.effect == Effect::Write);
    let admitted = worker.admit(c, &mut claim, [])?.all_reachable()?;
    worker.check_value_sizes(worker.usable(&admitted.link_to(located.slots[0]))?, args)?;
    let (args, located) = (OwnedArgs::new(args), located.clone());
    worker.spawn(c, Some(claim), |cx| async move {
        run(&cx, command, args.args(), &located, &admitted).await
    });
    Ok(())
}

async fn run(
    cx: &Cx,
    command: &Command,
    args: Args<'_>,
    located: &Located,
    admitted: &Admitted,
) -> Outcome {
    let link = admitted.link_to(located.slots[0]);
    let is_elsewhere =
        |slot: Slot| admitted.view.owner(slot) != admitted.view.owner(located.slots[0]);
    let (mut arguments, mut inputs): (Vec<&[u8]>, Vec<(usize, Input<'_>)>) =
        (args.from(0).collect(), Vec::new());
    for (&at, &slot) in
        located.positions.iter().zip(&located.slots).filter(|(_, slot)| is_elsewhere(**slot))
    {
        inputs.push((
            at,
            Input {
                key: args.get(at),
                link: admitted.link_to(slot),
                temporary: format!("{INTERNAL_PREFIX}gather:{at}"),
            },
        ));
    }
    if inputs.is_empty() {
        let ticket = cx.with(|worker, c| worker.ask(c, &link, args.frame(), 1, command.effect));
        return Ok(cx.reply(ticket).await.0.into());
    }
    inputs.iter().for_each(|(at, input)| arguments[*at] = input.temporary.as_bytes());
    let inputs: Vec<&Input<'_>> = inputs.iter().map(|(_, input)| input).collect();
    let restores = fetch(cx, &inputs, command.keys == Keys::Copy).await?;
    let longest = restores.iter().map(Vec::len).max().unwrap_or(0);
    cx.with(|worker, _| worker.check_value_size(worker.usable(&link)?, longest))?;
    let temporaries: Vec<&str> =
        ["UNLINK"].into_iter().chain(inputs.iter().map(|input| &*input.temporary)).collect();
    let (clean_up, compute) = (
        encoded(|out| encode::command(out, &temporaries)),
        encoded(|out| encode::command(out, &arguments)),
    );
    // A `RESTORE` that fails does not stop a transaction, which would then store a wrong result.
    // It can only fail between different servers, so there it is tried first.
    let version =
        |link| cx.with(|worker, _| worker.usable(link).map(|l| worker.links[l].version.clone()));
    if command.effect == Effect::Write
        && inputs.iter().any(|input| version(&input.link) != version(&link))
    {
        transact(cx, &link, &restores, &[&clean_up], Effect::Look).await?;
    }
    transact(cx, &link, &restores, &[&compute, &clean_up], command.effect).await
}

/// A `RESTORE` for each input that exists.
async fn fetch(
    cx: &Cx,
    inputs: &[&Input<'_>],
    with_lifetime: bool,
) -> Result<Vec<Vec<u8>>, String> {
    let ask_each = async |words: &[&str]| {
        let ask = |input: &&Input<'_>| {
            let arguments: Vec<&[u8]> =
                words.iter().map(|word| word.as_bytes()).chain([input.key]).collect();
            cx.with(|worker, c| {
                worker.ask(
                    c,
                    &input.link,
                    &encoded(|out| encode::command(out, &arguments)),
                    1,
                    Effect::Look,
                )
            })
        };
        let replies = cx.replies(inputs.iter().map(ask).collect::<Vec<_>>()).await;
        check(&replies).map(|()| replies)
    };
    let limit = cx.with(|worker, _| worker.limits.gather_bytes);
    let within_limit = |bytes: usize| match bytes > limit {
        true => Err(format!(
            "ERR the command would copy {bytes} bytes between shards, and the limit is \
             {limit}; give its keys one {{hash tag}}, or raise the router's gather \
             limit"
        )),
        false => Ok(()),
    };
    // `DUMP` of a huge key would stall its shard, so the sizes come first.
    within_limit(
        ask_each(&["MEMORY", "USAGE"])
            .await?
            .iter()
            .filter_map(|size| usize::try_from(size.frame().integer()?).ok())
            .sum(),
    )?;
    let lifetimes = if with_lifetime { ask_each(&["PTTL"]).await? } else { Vec::new() };
    let dumps = ask_each(&["DUMP"]).await?;
    within_limit(dumps.iter().map(|dump| dump.0.len()).sum())?;
    let restore = |(at, dump): (usize, &Reply)| {
        // To `RESTORE`, 0 means "never expires".
        let lifetime = lifetimes
            .get(at)
            .and_then(|ms| ms.frame().integer())
            .filter(|ms| *ms >= 0)
            .map_or(0, |ms| ms.max(1));
        Some(command![
            "RESTORE",
            inputs[at].temporary,
            lifetime.to_string(),
            dump.frame().bytes()?,
            "REPLACE"
        ])
    };
    Ok(dumps.iter().enumerate().filter_map(restore).collect())
}

/// Runs the restores and then `commands`, atomically. Gives the result of the first command.
async fn transact(
    cx: &Cx,
    link: &Result<LinkRef, String>,
    restores: &[Vec<u8>],
    commands: &[&[u8]],
    effect: Effect,
) -> Outcome {
    let all = [restores.concat(), commands.concat()].concat();
    let reply = cx
        .reply(cx.with(|worker, c| {
            worker.ask_atomically(c, link, &all, restores.len() + commands.len(), effect)
        }))
        .await;
    let results = results(&reply)?;
    if let Some(error) = results.iter().take(restores.len()).find_map(|result| result.error()) {
        return Err(format!("ERR an input could not be copied between shards: {error}"));
    }
    results
        .get(restores.len())
        .map(|result: &Frame<'_>| result.0.to_vec())
        .ok_or_else(|| "ERR a shard returned too few results".into())
}
