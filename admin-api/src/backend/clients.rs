//! A backend's connections, as `CLIENT LIST` gives them.

use slotwise_resp::{Connection, Error, command};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Client {
    /// Counts up, so a lower id is an older connection.
    pub id: u64,
    pub name: String,
    pub idle_seconds: u64,
}

/// The connections that Slotwise has named.
pub async fn list(connection: &mut Connection) -> Result<Vec<Client>, Error> {
    let reply = connection.call(&command!["CLIENT", "LIST"]).await?;
    let text = String::from_utf8_lossy(reply.frame().bytes().unwrap_or_default());
    Ok(text.lines().filter_map(parse).collect())
}

fn parse(line: &str) -> Option<Client> {
    let field = |name: &str| line.split(' ').find_map(|pair| pair.strip_prefix(name));
    let name = field("name=").filter(|name| name.starts_with("slotwise:"))?;
    Some(Client {
        id: field("id=")?.parse().ok()?,
        name: name.into(),
        idle_seconds: field("idle=")?.parse().ok()?,
    })
}

/// Ends the connections, and with them any command still on its way.
pub async fn kill(connection: &mut Connection, clients: &[&Client]) -> Result<(), Error> {
    let kill = |client: &&Client| command!["CLIENT", "KILL", "ID", client.id.to_string()];
    let commands: Vec<u8> = clients.iter().flat_map(kill).collect();
    let replies = connection.pipeline(&commands, clients.len()).await?;
    replies
        .iter()
        .find_map(|reply| reply.frame().error())
        .map_or(Ok(()), |e| Err(Error::Refused(e)))
}
