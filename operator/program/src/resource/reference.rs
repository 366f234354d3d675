//! The reference page of the resources, from their schemas.

use anyhow::Result;
use serde_json::Value;

pub fn reference() -> Result<String> {
    let mut page = "# The resources\n\nEvery field of `slotwise.dev/v1alpha1`. \
                    `make crds` generates this page from the schemas.\n"
        .to_owned();
    for definition in super::definitions()? {
        let kind = definition["spec"]["names"]["kind"].as_str().unwrap_or_default();
        let parts = &definition["spec"]["versions"][0]["schema"]["openAPIV3Schema"]["properties"];
        for part in ["spec", "status"] {
            page += &format!("\n## {kind}: {part}\n\n");
            page += "| Field | Type | Default | Meaning |\n|---|---|---|---|\n";
            add_rows(&mut page, "", &parts[part]);
        }
    }
    Ok(page)
}

fn add_rows(page: &mut String, prefix: &str, object: &Value) {
    for (name, field) in object["properties"].as_object().into_iter().flatten() {
        let is_required =
            object["required"].as_array().is_some_and(|all| all.iter().any(|one| one == name));
        let default = match &field["default"] {
            Value::Number(number) => number.to_string(),
            Value::String(text) if !text.is_empty() => format!("`{text}`"),
            _ if is_required => "required".into(),
            _ => String::new(),
        };
        let meaning = field["description"].as_str().unwrap_or_default().replace('\n', " ");
        *page += &format!("| `{prefix}{name}` | {} | {default} | {meaning} |\n", kind(field));
        add_rows(page, &format!("{prefix}{name}."), field);
        // Conditions are Kubernetes' own type.
        if name != "conditions" {
            add_rows(page, &format!("{prefix}{name}[]."), &field["items"]);
        }
    }
}

fn kind(field: &Value) -> String {
    if let Some(choices) = field["enum"].as_array() {
        let names = choices.iter().filter_map(Value::as_str).map(|name| format!("`{name}`"));
        return names.collect::<Vec<_>>().join(" or ");
    }
    match (field["type"].as_str(), field["minimum"].as_f64().zip(field["maximum"].as_f64())) {
        (_, Some((least, most))) => format!("{least} to {most}"),
        (Some("array"), _) => "list".into(),
        (Some("object"), _) if field["additionalProperties"].is_object() => "map".into(),
        (Some(name), _) => name.into(),
        (None, _) => "quantity".into(),
    }
}
