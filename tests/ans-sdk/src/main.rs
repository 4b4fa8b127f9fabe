//! Takes the published ANS SDK, unmodified, through an agent's whole life.
//!
//! Arguments: the RA's URL, the log's URL, an API key's id and secret, the host, and the files of
//! two identity CSRs. It prints the root hash that the SDK computes from each receipt.

use std::{error::Error, fs, sync::Arc};

use ans_client::{
    AnsClient,
    models::{AgentEndpoint, AgentRegistrationRequest, Protocol, RevocationReason, SearchCriteria},
};
use ans_verify::{
    AnsVerifier, BadgeRecord, CertIdentity, HttpScittClient, MockDnsResolver, ScittClient,
    ScittConfig, ScittHeaders, ScittKeyStore, ScittTierPolicy, VerificationOutcome, verify_receipt,
};
use base64::{Engine, engine::general_purpose::STANDARD};

type Result<T = ()> = std::result::Result<T, Box<dyn Error>>;

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result {
    let [_, ra, log, key, secret, host, first_csr, next_csr] =
        &std::env::args().collect::<Vec<_>>()[..]
    else {
        return Err("wrong arguments".into());
    };
    let ra = AnsClient::builder().base_url(ra).api_key(key, secret).build()?;
    let endpoints = vec![AgentEndpoint::new(format!("https://{host}/mcp"), Protocol::Mcp)];
    let request = AgentRegistrationRequest::new(
        "Ledger",
        host,
        "1.0.0",
        fs::read_to_string(first_csr)?,
        endpoints,
    );
    let id = ra.register_agent(&request).await?.agent_id.ok_or("no agent id")?;
    ra.verify_acme(&id).await?;
    ra.verify_dns(&id).await?;
    println!("{:?}", ra.get_agent(&id).await?.agent_status);
    println!("{}", ra.resolve_agent(host, "^1.0.0").await?.ans_name);
    println!(
        "found {}",
        ra.search_agents(&SearchCriteria::default(), None, None).await?.total_count
    );

    let tl = HttpScittClient::new(log)?;
    let keys = Arc::new(ScittKeyStore::from_c2sp_keys(&tl.fetch_root_keys().await?)?);
    let badge =
        BadgeRecord::parse(&format!("v=ans-badge1; version=v1.0.0; url={log}/v1/agents/{id}"))?;
    let verifier = AnsVerifier::builder()
        .dns_resolver(Arc::new(MockDnsResolver::new().with_records(host, vec![badge])))
        .scitt_config(ScittConfig::new().with_tier_policy(ScittTierPolicy::RequireScitt))
        .scitt_key_store(keys.clone())
        .build()
        .await?;
    let newest = async || -> Result<CertIdentity> {
        let pem =
            ra.get_identity_certificates(&id).await?.pop().ok_or("no certificate")?.certificate_pem;
        Ok(CertIdentity::from_der(
            &STANDARD
                .decode(pem.lines().filter(|line| !line.starts_with('-')).collect::<String>())?,
        )?)
    };
    let verify = async || -> Result {
        let (receipt, token) =
            (tl.fetch_receipt(id.parse()?).await?, tl.fetch_status_token(id.parse()?).await?);
        let headers = ScittHeaders::from_base64(
            Some(&STANDARD.encode(&receipt)),
            Some(&STANDARD.encode(token)),
        )?;
        let VerificationOutcome::ScittVerified { tier, .. } =
            verifier.verify_client_with_scitt(&newest().await?, &headers).await
        else {
            return Err("not verified".into());
        };
        let by_badge = verifier.verify_client(&newest().await?).await.is_success();
        let receipt = verify_receipt(&receipt, &keys)?;
        println!(
            "{tier:?} {by_badge} {} {}",
            receipt.tree_size,
            STANDARD.encode(receipt.root_hash)
        );
        Ok(())
    };
    verify().await?;

    let csr = ra.submit_identity_csr(&id, &fs::read_to_string(next_csr)?).await?.csr_id;
    println!("{:?}", ra.get_csr_status(&id, &csr.to_string()).await?.status);
    verify().await?;

    let last = newest().await?;
    println!(
        "{:?}",
        ra.revoke_agent(&id, RevocationReason::KeyCompromise, Some("a test")).await?.status
    );
    println!("{:?}", verifier.verify_client(&last).await.badge().map(|badge| badge.status));
    println!("token {}", tl.fetch_status_token(id.parse()?).await.is_ok());
    println!("{} events", ra.get_events(None, None, None).await?.items.len());
    Ok(())
}
