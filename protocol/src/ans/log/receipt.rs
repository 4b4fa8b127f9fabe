//! Receipts, in the layout that ANS clients read. It is not that of IETF COSE Receipts.

use coset::{HeaderBuilder, cbor::Value};

use super::{Inclusion, LogKeys, LogSigner, Proven};
use crate::{
    Digest,
    ans::{Unproven, cose},
    cbor::{CLAIMS, map, member, number, parameter},
    key::KeyError,
    log::merkle::Root,
};

const STRUCTURE: i64 = 395;
const PROOF: i64 = 396;
const RFC_9162: u64 = 1;

impl LogSigner<'_> {
    /// A receipt for the leaf in `inclusion`.
    pub fn receipt(self, inclusion: Inclusion) -> Result<Vec<u8>, KeyError> {
        let Inclusion { leaf, index, path, root } = inclusion;
        let hash = |hash: &Digest| Value::Bytes(hash.0.into());
        let claims = map([(1, self.public.origin.clone().into()), (6, self.now.seconds().into())]);
        let proof = map([
            (-1, root.size.into()),
            (-2, index.into()),
            (-3, Value::Array(path.iter().map(hash).collect())),
            (-4, hash(&root.hash)),
        ]);
        let protected = HeaderBuilder::new()
            .key_id(self.public.id().into())
            .value(CLAIMS, claims)
            .value(STRUCTURE, RFC_9162.into());
        cose::sign(protected, HeaderBuilder::new().value(PROOF, proof), leaf, self.key)
    }
}

impl LogKeys {
    /// Checks that a trusted log signed the entry, and that the path leads to the stated root. The
    /// signature does not cover that root, so only a checkpoint can confirm it.
    pub fn verify_receipt(&self, bytes: &[u8]) -> Result<Proven, Unproven> {
        let envelope = cose::parse(bytes)?;
        let header = &envelope.protected.header;
        let key = self.by_id(&header.key_id)?;
        let leaf = cose::verify(&envelope, &key.public_key)?;
        let issuer = parameter(header, CLAIMS).and_then(|claims| member(claims, 1));
        Unproven::unless(
            issuer.is_none_or(|issuer| issuer.as_text() == Some(&key.origin)),
            "its issuer is not its key's log",
        )?;

        let read = || {
            parameter(header, STRUCTURE).and_then(number).filter(|it| *it == RFC_9162)?;
            let proof = parameter(&envelope.unprotected, PROOF)?;
            let hash = |it: &Value| Some(Digest(it.as_bytes()?[..].try_into().ok()?));
            let root = Root { size: number(member(proof, -1)?)?, hash: hash(member(proof, -4)?)? };
            let path = member(proof, -3)?.as_array()?.iter().map(hash).collect::<Option<_>>()?;
            Some(Inclusion { leaf: leaf.into(), index: number(member(proof, -2)?)?, path, root })
        };
        read()
            .ok_or_else(|| Unproven::because("it is not a receipt with an inclusion proof"))?
            .check()
    }
}
