//! Builds rustls configurations from PEM files.

use std::{
    path::{Path, PathBuf},
    sync::{Arc, LazyLock},
};

use anyhow::{Context, Result, anyhow, bail};
use rustls::{
    ClientConfig, RootCertStore, ServerConfig,
    crypto::CryptoProvider,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
    server::WebPkiClientVerifier,
};

use crate::text;

pub type Server = Arc<ServerConfig>;
pub type Client = Arc<ClientConfig>;

const LONGEST_PEM_BYTES: u64 = 16 << 20;

/// A certificate chain and its key.
pub struct Identity {
    chain: Vec<CertificateDer<'static>>,
    key: PrivateKeyDer<'static>,
    /// What to say if rustls refuses the two.
    mismatch: String,
}

impl Identity {
    /// Reads the files of `--PREFIX-cert` and `--PREFIX-key`.
    pub fn read(
        prefix: &str,
        cert: &Option<PathBuf>,
        key: &Option<PathBuf>,
    ) -> Result<Option<Self>> {
        let (cert, key) = match (cert, key) {
            (Some(cert), Some(key)) => (cert, key),
            (None, None) => return Ok(None),
            _ => bail!("--{prefix}-cert and --{prefix}-key go together; give both"),
        };
        let pem = text::read(key, LONGEST_PEM_BYTES)?;
        Ok(Some(Self {
            chain: certificates(cert)?,
            key: PrivateKeyDer::from_pem_slice(pem.as_bytes())
                .map_err(|_| anyhow!("{} holds no unencrypted PEM key", key.display()))?,
            mismatch: format!("cannot use {} with the key {}", cert.display(), key.display()),
        }))
    }
}

/// With `client_ca`, only clients with a certificate from it can connect.
pub fn server(identity: Identity, client_ca: Option<&Path>) -> Result<Server> {
    let builder =
        ServerConfig::builder_with_provider(provider()).with_safe_default_protocol_versions()?;
    let builder = match client_ca {
        Some(path) => builder.with_client_cert_verifier(
            WebPkiClientVerifier::builder_with_provider(authorities(path)?, provider()).build()?,
        ),
        None => builder.with_no_client_auth(),
    };
    Ok(Arc::new(builder.with_single_cert(identity.chain, identity.key).context(identity.mismatch)?))
}

/// Trusts the authorities in `ca`, or else the system's.
pub fn client(ca: Option<&Path>, identity: Option<Identity>) -> Result<Client> {
    static SYSTEM: LazyLock<Arc<RootCertStore>> = LazyLock::new(|| {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        Arc::new(roots)
    });
    trusting(ca.map_or_else(|| Ok(SYSTEM.clone()), authorities)?, identity)
}

/// For a client that will only speak plain HTTP, and need not read the system's authorities.
pub fn unused_client() -> Result<Client> {
    trusting(Arc::new(RootCertStore::empty()), None)
}

fn trusting(roots: Arc<RootCertStore>, identity: Option<Identity>) -> Result<Client> {
    let builder = ClientConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()?
        .with_root_certificates(roots);
    Ok(Arc::new(match identity {
        Some(own) => builder.with_client_auth_cert(own.chain, own.key).context(own.mismatch)?,
        None => builder.with_no_client_auth(),
    }))
}

#[expect(deprecated, reason = "ring lacks post-quantum key exchange, but builds far faster")]
fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

fn authorities(path: &Path) -> Result<Arc<RootCertStore>> {
    let mut roots = RootCertStore::empty();
    for certificate in certificates(path)? {
        roots.add(certificate).with_context(|| format!("bad certificate in {}", path.display()))?;
    }
    Ok(Arc::new(roots))
}

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let pem = text::read(path, LONGEST_PEM_BYTES)?;
    let found: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(pem.as_bytes()).collect();
    let found = found.ok().filter(|found| !found.is_empty());
    found.ok_or_else(|| anyhow!("{} holds no PEM certificate", path.display()))
}
