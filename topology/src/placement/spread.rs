//! How unevenly something lies across shards, allowing for their weights.

use serde::{Deserialize, Serialize};

/// Both figures compare each shard with its weight's share, which with equal weights is the mean.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, utoipa::ToSchema)]
pub struct Spread {
    /// The standard deviation, as a fraction of the share: 0 is even.
    #[schema(example = 0.04)]
    pub std_dev: f64,
    /// The fullest shard over its share: 1 is even.
    #[schema(example = 1.07)]
    pub max_over_mean: f64,
}

impl Spread {
    /// Shards of weight 0 are left out.
    pub fn of(amounts: &[f64], weights: &[f64]) -> Self {
        let counted = || amounts.iter().zip(weights).filter(|(_, weight)| **weight > 0.0);
        let total: f64 = counted().map(|(amount, _)| amount).sum();
        if total <= 0.0 {
            return Self { std_dev: 0.0, max_over_mean: 1.0 };
        }
        let per_weight = total / weights.iter().sum::<f64>();
        let ratios = || counted().map(|(amount, weight)| amount / (weight * per_weight));
        let squares: f64 = ratios().map(|ratio| (ratio - 1.0).powi(2)).sum();
        Self {
            std_dev: (squares / counted().count() as f64).sqrt(),
            max_over_mean: ratios().fold(0.0, f64::max),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn compares_each_shard_with_its_share() {
        let spread = |amounts: &[f64], weights: &[f64]| {
            let Spread { std_dev, max_over_mean } = Spread::of(amounts, weights);
            (std_dev, max_over_mean)
        };
        assert_eq!(spread(&[30.0, 10.0], &[1.0, 1.0]), (0.5, 1.5));
        assert_eq!(spread(&[30.0, 10.0, 99.0], &[3.0, 1.0, 0.0]), (0.0, 1.0));
        assert_eq!(spread(&[0.0, 0.0], &[1.0, 1.0]), (0.0, 1.0));
    }
}
