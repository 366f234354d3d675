//! The files that the directives name, and the PEM in them.

use std::fs;

use rustls::RootCertStore;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use slotwise_settings::Settings;

use crate::Error;

#[derive(Clone, PartialEq, Eq)]
pub(crate) struct File {
    /// What errors call it.
    pub name: String,
    pub bytes: Vec<u8>,
}

#[derive(Clone, PartialEq, Eq)]
pub(crate) struct Pair {
    pub certificate: File,
    pub key: File,
}

#[derive(PartialEq, Eq)]
pub(crate) struct Files {
    pub serving: Pair,
    pub dialling: Pair,
    pub authorities: Vec<File>,
}

impl Files {
    pub fn read(settings: &Settings) -> Result<Files, Error> {
        let serving = Pair {
            certificate: File::read("tls-cert-file", &settings.tls_cert_file)?,
            key: File::read("tls-key-file", &settings.tls_key_file)?,
        };
        let dialling = match (&*settings.tls_client_cert_file, &*settings.tls_client_key_file) {
            ("", "") => serving.clone(),
            (certificate, key) => Pair {
                certificate: File::read("tls-client-cert-file", certificate)?,
                key: File::read("tls-client-key-file", key)?,
            },
        };
        let mut authorities = Vec::new();
        if !settings.tls_ca_cert_file.is_empty() {
            authorities.push(File::read("tls-ca-cert-file", &settings.tls_ca_cert_file)?);
        }
        if !settings.tls_ca_cert_dir.is_empty() {
            authorities.extend(read_folder(&settings.tls_ca_cert_dir)?);
        }
        Ok(Files { serving, dialling, authorities })
    }
}

/// The folder's files that hold certificates, in order of name.
fn read_folder(folder: &str) -> Result<Vec<File>, Error> {
    let entries = fs::read_dir(folder)
        .map_err(|error| Error(format!("cannot read tls-ca-cert-dir {folder}: {error}")))?;
    let mut paths: Vec<_> = entries.flatten().map(|entry| entry.path()).collect();
    paths.retain(|path| path.is_file());
    paths.sort();
    let files = paths.iter().map(|path| File::read("the authority", &path.to_string_lossy()));
    let mut files = files.collect::<Result<Vec<_>, _>>()?;
    files.retain(|file| CertificateDer::pem_slice_iter(&file.bytes).next().is_some());
    if files.is_empty() {
        return Err(Error(format!("tls-ca-cert-dir {folder} has no certificate in PEM")));
    }
    Ok(files)
}

impl File {
    fn read(role: &str, path: &str) -> Result<File, Error> {
        if path.is_empty() {
            return Err(Error(format!("{role} must be set")));
        }
        let name = format!("{role} {path}");
        let bytes =
            fs::read(path).map_err(|error| Error(format!("cannot read {name}: {error}")))?;
        Ok(File { name, bytes })
    }

    /// At least one. A file that is cut short is an error, even if it starts with whole ones.
    pub fn certificates(&self) -> Result<Vec<CertificateDer<'static>>, Error> {
        match CertificateDer::pem_slice_iter(&self.bytes).collect::<Result<Vec<_>, _>>() {
            Ok(all) if all.is_empty() => {
                Err(Error(format!("{} has no certificate in PEM", self.name)))
            }
            Ok(all) => Ok(all),
            Err(_) => Err(Error(format!("{} is cut short or damaged", self.name))),
        }
    }

    pub fn key(&self) -> Result<PrivateKeyDer<'static>, Error> {
        PrivateKeyDer::from_pem_slice(&self.bytes)
            .map_err(|_| Error(format!("{} has no whole, unencrypted key in PEM", self.name)))
    }
}

impl Pair {
    pub fn unusable(&self, error: rustls::Error) -> Error {
        let (certificate, key) = (&self.certificate.name, &self.key.name);
        Error(match error {
            rustls::Error::InconsistentKeys(_) => format!("{key} is not the key of {certificate}"),
            error => format!("{certificate} cannot be used with {key}: {error}"),
        })
    }
}

pub(crate) fn roots(authorities: &[File]) -> Result<RootCertStore, Error> {
    let mut roots = RootCertStore::empty();
    for file in authorities {
        if roots.add_parsable_certificates(file.certificates()?).0 == 0 {
            return Err(Error(format!("{} has no usable certificate", file.name)));
        }
    }
    Ok(roots)
}
