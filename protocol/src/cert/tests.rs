use std::sync::LazyLock;

use proptest::prelude::*;
use rustls::pki_types::CertificateDer;

use super::*;
use crate::{
    Tier,
    key::{PrivateKey, Signer},
    pem,
};

struct Fixture {
    verifier: ClientChainVerifier,
    root: Certificate,
    root_key: PrivateKey,
    leaf: CertificateDer<'static>,
}

static FIXTURE: LazyLock<Fixture> = LazyLock::new(|| {
    let root_key = PrivateKey::generate_p256().unwrap();
    let root = template(&root_key, Purpose::Authority(0).extensions());
    let root = root.sign(None, &root_key).unwrap();
    let verifier = ClientChainVerifier::new(std::slice::from_ref(&root)).unwrap();
    let root = Certificate::parse(&root).unwrap();
    let leaf = agent(claims().to_extensions(true)).sign(Some(&root), &root_key).unwrap();
    Fixture { verifier, root, root_key, leaf }
});

fn now() -> Timestamp {
    Timestamp::from_seconds(1_800_000_000)
}

fn claims() -> AgentClaims {
    AgentClaims {
        agent_id: crate::AgentId(Digest::of(b"agent")),
        principal: "zoë@example.com".parse().unwrap(),
        scopes: "ledger:read,payments:confirm".parse().unwrap(),
        zone: Some("zone:finance".parse().unwrap()),
        tier: Some(Tier::OrgAsserted),
        archetype: Some(crate::Archetype::Executor),
        activation_id: Some(Digest::of(b"activation")),
    }
}

fn template(key: &PrivateKey, extensions: Vec<Extension>) -> Template {
    Template {
        serial: Serial::random(),
        subject: Subject {
            name: format!("{:?}", key.algorithm()).parse().unwrap(),
            organization: "Example".parse().unwrap(),
            zone: None,
            email: None,
        },
        public_key: key.public_key().to_vec(),
        not_before: now() - BACKDATE.duration(),
        // Past 2049, where the encoding of times changes.
        not_after: now() + Period::days(10_000).duration(),
        extensions,
    }
}

fn agent(claims: Vec<Extension>) -> Template {
    let key = PrivateKey::generate_ed25519().unwrap();
    template(&key, [Purpose::Client.extensions(), claims].concat())
}

fn verify(der: &[u8]) -> Result<Certificate, ChainError> {
    let leaf = Certificate::parse(der)?;
    FIXTURE.verifier.verify(&leaf, der, &[], now())?;
    Ok(leaf)
}

fn issue_and_verify(claims: Vec<Extension>) -> Result<Certificate, ChainError> {
    verify(&agent(claims).sign(Some(&FIXTURE.root), &FIXTURE.root_key).unwrap())
}

#[test]
fn claims_survive_issuance_in_both_profiles() {
    for critical in [true, false] {
        let leaf = issue_and_verify(claims().to_extensions(critical)).unwrap();
        assert_eq!(leaf.has_critical_claims(), critical);
        assert_eq!(leaf.claims, Some(claims()));
        assert_eq!(leaf.renew_at(), now() + Period::days(8_000).duration());
    }
    assert_eq!(issue_and_verify(Vec::new()).unwrap().claims, None);
}

/// The verifier leans on both halves of this; DER itself forbids writing a default value.
#[test]
fn webpki_refuses_our_extensions_and_tolerates_an_explicit_false() {
    assert!(webpki::EndEntityCert::try_from(&FIXTURE.leaf).is_err());
    let mut copy = FIXTURE.leaf.to_vec();
    for flag in Certificate::parse(&FIXTURE.leaf).unwrap().critical_flags {
        copy[flag] = 0;
    }
    assert!(webpki::EndEntityCert::try_from(&copy.into()).is_ok());
}

#[test]
fn only_the_three_critical_extensions_may_be_critical() {
    let mut extensions = claims().to_extensions(true);
    extensions[3].critical = true;
    assert_eq!(issue_and_verify(extensions).unwrap_err(), ChainError::UnknownCriticalExtension);
}

#[test]
fn a_planted_copy_of_an_oid_and_flag_is_left_alone() {
    let decoy = Extension {
        oid: b"\x2a\x03",
        critical: false,
        value: [AgtpExtension::SubjectAgentId.oid(), b"\x01\x01\xff"].concat(),
    };
    let leaf = issue_and_verify([vec![decoy], claims().to_extensions(true)].concat()).unwrap();
    assert_eq!(leaf.critical_flags.len(), 3);
}

#[test]
fn partial_claims_are_malformed_not_transport_only() {
    let mut extensions = claims().to_extensions(true);
    extensions.remove(2);
    let missing = CertError::MissingExtension(AgtpExtension::ScopeCommitment);
    assert_eq!(issue_and_verify(extensions).unwrap_err(), missing.into());
}

#[test]
fn a_request_proves_its_key() {
    for key in [PrivateKey::generate_p256().unwrap(), PrivateKey::generate_ed25519().unwrap()] {
        let request = Csr::create(&key).unwrap();
        assert_eq!(Csr::verify(&request).unwrap().public_key(), key.public_key());
        assert_eq!(Csr::extract(&(key.to_pem() + &request)).unwrap(), request);

        let mut der = pem::first(&request, &["CERTIFICATE REQUEST"]).unwrap().into_contents();
        *der.last_mut().unwrap() ^= 1;
        let forged = pem::encode("CERTIFICATE REQUEST", &der);
        assert!(matches!(Csr::verify(&forged), Err(CsrError::BadSignature)));
    }
}

#[test]
fn serials_are_read_as_openssl_prints_them() {
    assert_eq!("00:7A:C6".parse::<Serial>().unwrap().to_string(), "7ac6");
    assert!("ff".repeat(21).parse::<Serial>().is_err());
}

#[test]
fn no_changed_byte_leaves_a_certificate_valid() {
    for position in 0..FIXTURE.leaf.len() {
        for mask in [0x01, 0xff] {
            let mut altered = FIXTURE.leaf.to_vec();
            altered[position] ^= mask;
            assert!(verify(&altered).is_err(), "byte {position} with mask {mask:#x}");
        }
    }
}

proptest! {
    #![proptest_config(crate::seeded())]

    #[test]
    fn spliced_certificates_are_refused(cut: prop::sample::Index, length in 1..40usize, filler: Vec<u8>) {
        let mut der = FIXTURE.leaf.to_vec();
        let start = cut.index(der.len());
        der.splice(start..der.len().min(start + length), filler);
        prop_assert!(der == *FIXTURE.leaf || verify(&der).is_err());
    }
}
