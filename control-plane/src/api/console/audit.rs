//! The admin audit trail.

use axum::extract::State;
use maud::html;

use super::{
    Page, Section,
    form::Fields,
    parts::{foreign, more, or_none, table, time},
};
use crate::{
    api::{App, auth::Overseer},
    audit,
    error::Result,
};

pub(super) async fn list(_: Overseer, State(app): State<App>, query: Fields) -> Result<Page> {
    let before = query.before("before")?;
    let found = app.platform.store.read(move |sql| audit::latest(sql, before)).await?;
    let rows = table(
        &["When", "Who", "From", "Action"],
        &found.items,
        "Nothing has been changed.",
        |entry| {
            let details = entry.details.as_object().filter(|it| !it.is_empty());
            html! {
                td { (time(entry.at)) }
                td { bdi title=(entry.key) { (entry.key_name) } }
                td { (or_none(entry.address.as_ref())) }
                td .wraps {
                    code { (foreign(&entry.action)) }
                    @if details.is_some() { small { (foreign(&entry.details.to_string())) } }
                }
            }
        },
    );
    let content = html! { section { (rows) (more(&found, &query, "before", "Older")) } };
    Ok(Page::new(Section::Audit, "Audit trail", content))
}
