//! Each agent's signed Genesis. It is stored as the two signatures that the log lacks or, if a
//! replica of an earlier release may have to read it, whole.

use scopegate_protocol::{
    AgentId,
    log::{GenesisSignatures, LoggedGenesis},
};

use crate::{
    error::{Error, Result},
    keyring::Keyring,
    log::{AGTP, View, tree::Tiles},
    store::{Row, Sql, marks},
};

/// The version of the database that brought the table of signatures.
const SIGNATURES_SINCE: u32 = 4;

/// An agent's signed Genesis, and where the log has it.
pub(crate) struct StoredGenesis {
    pub(crate) document: String,
    pub(crate) log_position: u64,
}

enum Form {
    Whole(String),
    Signatures { log_size: u64, signatures: GenesisSignatures },
}

pub(crate) fn document(sql: &Sql, agent_id: AgentId) -> Result<String> {
    load(sql, &mut AGTP.tiles(sql), agent_id).map(|genesis| genesis.document)
}

/// Neighbouring agents share most of their `tiles`.
pub(crate) fn load(sql: &Sql, tiles: &mut Tiles<'_>, agent_id: AgentId) -> Result<StoredGenesis> {
    let query = "SELECT log_position, document, log_size, of_receipt, of_document FROM agents
        LEFT JOIN genesis ON genesis.agent = id
        LEFT JOIN genesis_signatures ON genesis_signatures.agent = id WHERE agent_id = ?1";
    let (log_position, form) =
        sql.optional(query, &[&agent_id], read)?.ok_or_else(super::unknown_id)?;
    let document = match form {
        Form::Whole(document) => document,
        Form::Signatures { log_size, signatures } => {
            let head = AGTP.head(sql, Some(log_size))?;
            let head = head.ok_or_else(|| Error::store("the head in a Genesis is missing"))?;
            let (statement, path) = tiles.proved(log_position, head.root)?;
            let logged = LoggedGenesis::new(&statement, path, &head.signed);
            logged.map_err(Error::store)?.into_document(signatures)
        }
    };
    Ok(StoredGenesis { document, log_position })
}

fn read(row: &Row<'_>) -> Result<(u64, Form)> {
    let form = match row.at(2)? {
        Some(log_size) => {
            let signatures = GenesisSignatures { receipt: row.at(3)?, document: row.at(4)? };
            Form::Signatures { log_size, signatures }
        }
        None => Form::Whole(row.at(1)?),
    };
    Ok((row.at(0)?, form))
}

/// Signs the Genesis of each agent registered in this transaction, now that it can hold a receipt.
pub(crate) fn finalise_new_agents(sql: &Sql, keys: &Keyring, log: &mut View<'_>) -> Result<()> {
    // One bound, because SQLite would search by only the first of two, and so read every agent.
    let query =
        "SELECT id, log_position FROM agents WHERE id > (SELECT coalesce(max(agent), 0) FROM (
        SELECT max(agent) AS agent FROM genesis UNION ALL SELECT max(agent) FROM genesis_signatures
    ) AS signed)";
    let agents = sql.all(query, &[], |row| Ok((row.at::<u64>(0)?, row.at(1)?)))?;
    let keeps_whole = !agents.is_empty() && marks::may_have_replicas_before(sql, SIGNATURES_SINCE)?;
    for (id, position) in agents {
        let (statement, path) = log.proved(position)?;
        let logged =
            || LoggedGenesis::new(&statement, path.clone(), log.head.bytes()).map_err(Error::store);
        let signatures = logged()?.sign(&*keys.log_key, &*keys.governance_key)?;
        match keeps_whole {
            true => sql.execute(
                "INSERT INTO genesis (agent, document) VALUES (?1, ?2)",
                &[&id, &logged()?.into_document(signatures)],
            ),
            false => sql.execute(
                "INSERT INTO genesis_signatures VALUES (?1, ?2, ?3, ?4)",
                &[&id, &log.head.root().size, &signatures.receipt, &signatures.document],
            ),
        }?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use scopegate_protocol::{genesis::Genesis, log::Receipt};

    use super::*;
    use crate::testing::Fixture;

    #[tokio::test]
    async fn a_genesis_is_whole_only_for_earlier_replicas_and_stays_the_same_as_the_log_grows() {
        let fixture = Fixture::new().await;
        let (mut registered, if_shared) = (Vec::new(), u64::from(fixture.platform.is_shared));
        for (name, step, whole_rows) in [
            ("new", None, 0),
            ("upgraded", Some("INSERT INTO earlier_releases VALUES (4)"), if_shared),
            ("copied", Some("DELETE FROM earlier_releases"), if_shared),
        ] {
            fixture
                .at(0, move |tx| step.map_or(Ok(0), |it| tx.sql.execute(it, &[])))
                .await
                .unwrap();
            let agent_id = fixture.agent(name).await.agent_id;
            let count = |sql: &Sql| sql.value::<u64>("SELECT count(*) FROM genesis", &[]);
            let read = fixture.at(0, move |tx| Ok((document(tx.sql, agent_id)?, count(tx.sql)?)));
            let (first, rows) = read.await.unwrap();
            assert_eq!(rows, whole_rows, "{name}");
            registered.push((agent_id, first));
        }
        for (agent_id, first) in registered {
            let read = fixture.at(0, move |tx| {
                Ok((document(tx.sql, agent_id)?, tx.keys.public.published.clone()))
            });
            let (now, keys) = read.await.unwrap();
            assert_eq!(now, first);
            let genesis = Genesis::verify(&now, &keys.governance).unwrap();
            let receipt = Receipt::verify(genesis.receipt.as_ref().unwrap(), &keys.log.key());
            receipt.unwrap().check_genesis(&genesis, &keys.governance).unwrap();
        }
    }
}
