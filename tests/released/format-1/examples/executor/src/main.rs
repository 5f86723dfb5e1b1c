//! An application's own executor, which prices orders and writes their invoices.

use std::sync::atomic::{AtomicU64, Ordering};

use baton_executor::{Action, Context, Executor, Failure};
use serde::{Deserialize, Serialize};

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    Executor::from_args()?
        .state(Prices(vec![("tea", 450), ("coffee", 620), ("mug", 1200)]))
        .state(Written::default())
        .method("price", price)
        .method("invoice", invoice)
        .run()
        .await
}

/// In cents. A real application would keep a pool of database connections here.
struct Prices(Vec<(&'static str, u64)>);

/// How many invoices this process has written.
#[derive(Default)]
struct Written(AtomicU64);

#[derive(Deserialize)]
struct Order {
    items: Vec<Item>,
}

#[derive(Deserialize)]
struct Item {
    name: String,
    count: u16,
}

#[derive(Serialize)]
struct Quote {
    cents: u64,
}

async fn price(order: Order, stage: Context) -> Result<Quote, Failure> {
    let Prices(prices) = stage.state()?;
    let mut cents = 0;
    for (index, item) in order.items.iter().enumerate() {
        let Some((_, each)) = prices.iter().find(|(name, _)| *name == item.name) else {
            return Err(Failure::new("unknown_item", format!("`{}` is not for sale", item.name)).permanent());
        };
        cents += each * u64::from(item.count);
        stage.progress((index + 1) as f64 / order.items.len() as f64, &item.name);
    }
    Ok(Quote { cents })
}

#[derive(Deserialize)]
struct Bill {
    customer: String,
    cents: u64,
}

#[derive(Serialize, Deserialize)]
struct Invoice {
    path: std::path::PathBuf,
    written: u64,
}

/// Writes a file in `invoices/`, and as a revert removes it.
async fn invoice(bill: Bill, stage: Context) -> Result<Option<Invoice>, Failure> {
    if stage.action() == Action::Revert {
        if let Some(result) = stage.result() {
            let Invoice { path, .. } = result.decode()?;
            // A revert may run twice, too.
            if tokio::fs::try_exists(&path).await? {
                tokio::fs::remove_file(&path).await?;
            }
        }
        return Ok(None);
    }
    // Named by the idempotency key, so that running again after a crash makes no second invoice.
    let path = format!("invoices/{}.txt", stage.idempotency_key()).into();
    tokio::fs::create_dir_all("invoices").await?;
    tokio::fs::write(&path, format!("{} owes {}.{:02}\n", bill.customer, bill.cents / 100, bill.cents % 100)).await?;
    let written = stage.state::<Written>()?.0.fetch_add(1, Ordering::Relaxed) + 1;
    Ok(Some(Invoice { path, written }))
}
