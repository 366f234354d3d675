//! Installs the CustomResourceDefinitions, which Helm creates once and never upgrades.

use anyhow::{Context, Result};
use k8s_openapi::apiextensions_apiserver::pkg::apis::apiextensions::v1::CustomResourceDefinition;
use kube::api::{Patch, PatchParams};
use kube::{Api, Client};

use super::api::brief;
use crate::resource;

pub async fn install() -> Result<()> {
    let client = Client::try_default().await.context("cannot find a Kubernetes cluster")?;
    let api: Api<CustomResourceDefinition> = Api::all(client);
    for definition in resource::definitions()? {
        let name = definition["metadata"]["name"].as_str().context("the definition has no name")?;
        // The schema's last writer may have been Helm or kubectl.
        let how = PatchParams::apply("slotwise-operator").force();
        let outcome = api.patch(name, &how, &Patch::Apply(&definition)).await.map_err(brief);
        outcome.with_context(|| format!("cannot install {name}"))?;
        println!("{name} is up to date");
    }
    Ok(())
}
