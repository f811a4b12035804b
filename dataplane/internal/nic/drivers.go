package nic

// traits is what the kernel does not tell of a driver. It was read in the source of Linux 6.1 and 6.12.
type traits struct {
	// transmits means that the driver can send XDP frames in 6.1, at least while it has a program.
	// neverTransmits is for one that has XDP, but not that. Newer kernels say for themselves.
	transmits, neverTransmits bool
	// keepsLink means that attaching a first program does not interrupt the link. Most drivers restart it.
	keepsLink bool
	// queuePerCPU means that it refuses all frames from a CPU that has no queue of its own.
	queuePerCPU bool
	// sharesProgram means that it gives its program to a virtual function below it.
	sharesProgram bool
	// needsSpareChannels means that it refuses a program unless half of its channels are free.
	needsSpareChannels bool
	// refusesMerging means that it refuses a program while LRO or hardware GRO is on.
	refusesMerging bool
	// refusal is the likely cause if it refuses a program for any other reason than the MTU.
	refusal string
}

func traitsOf(driver string) traits {
	switch driver {
	case "virtio_net":
		return traits{
			transmits: true,
			keepsLink: true,
			refusal:   "the hypervisor may force offloads on; let the guest control them, or turn them off there",
		}
	case "ena":
		return traits{
			transmits:          true,
			needsSpareChannels: true,
			refusal:            "half of its channels must be free; lower them with ethtool -L",
		}
	case "mlx5_core":
		return traits{
			transmits:      true,
			queuePerCPU:    true,
			refusesMerging: true,
			refusal:        "turn off lro and rx-gro-hw with ethtool -K",
		}
	case "vmxnet3":
		return traits{refusesMerging: true, refusal: "turn off lro with ethtool -K"}
	case "i40e":
		return traits{transmits: true, queuePerCPU: true}
	case "ice":
		return traits{
			transmits: true,
			refusal:   "it may have no queues left for XDP; lower its channels with ethtool -L",
		}
	case "hv_netvsc":
		return traits{
			transmits:      true,
			sharesProgram:  true,
			refusesMerging: true,
			refusal:        "turn off lro with ethtool -K",
		}
	case "ixgbe", "igb", "igc", "bnxt_en", "qede", "sfc", "atlantic", "mana", "vif":
		return traits{transmits: true}
	case "mlx4_en", "ixgbevf", "nfp", "nicvf":
		return traits{neverTransmits: true}
	}
	return traits{}
}
