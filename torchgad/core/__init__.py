"""What every other package uses: argument checks, seeds, snapshots, statuses and autograd."""
