package health

import "github.com/msf-gateway/msf/internal/evidence"

// Remedy tells an operator what to do about a cause. Alarms and diagnoses both give it.
func Remedy(cause evidence.Cause) string {
	switch cause {
	case evidence.IngressLink:
		return "bring up the link and the address on which msfu takes the servers' media (mb2u.address)"
	case evidence.Address6:
		return "check that mb2u.address6 of msfu is that address, and that no other program has the port"
	case evidence.Sender:
		return "if that address is the server's, add it to the peer's media_from and reload; " +
			"otherwise find out who sends from it"
	case evidence.Rate:
		return "have the server ask for a higher maximum bit rate, or send less"
	case evidence.IngressDrops:
		return "run msfctl diagnose on the TMGI, which gives the reason for the drops"
	case evidence.Link:
		return "check the interface on the user plane's host, its cable and the switch port"
	case evidence.Route:
		return "check the routes and addresses of the user plane's host, with ip route get"
	case evidence.Neighbour:
		return "check that the next hop is on, and the switches and VLANs between it and the user plane's host"
	case evidence.FarHost:
		return "check that the far end is on, and the routers and firewalls on the way to it"
	case evidence.FarPort:
		return "check that the MB-UPF or MBMS-GW runs, and listens on that port"
	case evidence.EgressDrops:
		return "run msfctl diagnose on one of the target's bearers, which gives the reason for the drops"
	case evidence.Withheld:
		return "upgrade msfu if it is too old for the target, or else give the bearer fewer networks or a smaller area"
	case evidence.Unverified:
		return "see the log of msfu, which says why it cannot probe the path"
	case evidence.UserPlane:
		return "check that msfu runs, can be reached, and has this msfc in pfcp.controllers; " +
			"until then only legs that are pinned in XDP carry media"
	case evidence.Signalling:
		return "check that the 5G core or MBMS-GW runs, and that msfc can reach it; msfc keeps trying"
	case evidence.Session:
		return "look for the reason of the refusal in the network's own log; msfc keeps trying"
	}
	return "msfc keeps trying, and msfctl targets shows the target's health"
}
