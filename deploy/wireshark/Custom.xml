<?xml version="1.0" encoding="UTF-8"?>
<!-- The MB2-C AVPs 3518 to 3533 (TS 29.468), which Wireshark 4.0 lacks.
     3522 and 3523 have a prefix here, since SGmb has other AVPs of their names. -->
<application id="16777335" name="3GPP MB2-C">
	<avp name="Local-M1-Information" code="3518" mandatory="mustnot" vendor-bit="must" vendor-id="TGPP">
		<grouped>
			<gavp name="MBMS-eNB-IP-Multicast-Address"/>
			<gavp name="MBMS-eNB-IPv6-Multicast-Address"/>
			<gavp name="MB2-MBMS-GW-SSM-IP-Address"/>
			<gavp name="MB2-MBMS-GW-SSM-IPv6-Address"/>
			<gavp name="Common-Tunnel-Endpoint-Identifier"/>
		</grouped>
	</avp>
	<avp name="Local-MB2-U-Information" code="3519" mandatory="mustnot" vendor-bit="must" vendor-id="TGPP">
		<grouped>
			<gavp name="BMSC-Address"/>
			<gavp name="BMSC-Port"/>
		</grouped>
	</avp>
	<avp name="MBMS-eNB-IP-Multicast-Address" code="3520" mandatory="mustnot" vendor-bit="must" vendor-id="TGPP">
		<type type-name="IPAddress"/>
	</avp>
	<avp name="MBMS-eNB-IPv6-Multicast-Address" code="3521" mandatory="mustnot" vendor-bit="must" vendor-id="TGPP">
		<type type-name="IPAddress"/>
	</avp>
	<avp name="MB2-MBMS-GW-SSM-IP-Address" code="3522" mandatory="mustnot" vendor-bit="must" vendor-id="TGPP">
		<type type-name="IPAddress"/>
	</avp>
	<avp name="MB2-MBMS-GW-SSM-IPv6-Address" code="3523" mandatory="mustnot" vendor-bit="must" vendor-id="TGPP">
		<type type-name="IPAddress"/>
	</avp>
	<avp name="Common-Tunnel-Endpoint-Identifier" code="3524" mandatory="mustnot" vendor-bit="must" vendor-id="TGPP">
		<type type-name="OctetString"/>
	</avp>
	<avp name="FEC-Request" code="3525" mandatory="mustnot" vendor-bit="must" vendor-id="TGPP">
		<type type-name="OctetString"/>
	</avp>
	<avp name="ROHC-Request" code="3526" mandatory="mustnot" vendor-bit="must" vendor-id="TGPP">
		<grouped>
			<gavp name="Flow-Description"/>
			<gavp name="ROHC-Full-Header-Periodicity"/>
			<gavp name="ROHC-Profile"/>
		</grouped>
	</avp>
	<avp name="ROHC-Full-Header-Periodicity" code="3527" mandatory="mustnot" vendor-bit="must" vendor-id="TGPP">
		<type type-name="Float32"/>
	</avp>
	<avp name="ROHC-Profile" code="3528" mandatory="mustnot" vendor-bit="must" vendor-id="TGPP">
		<type type-name="Unsigned32"/>
	</avp>
	<avp name="Userplane-Protocol-Result" code="3529" mandatory="mustnot" vendor-bit="must" vendor-id="TGPP">
		<grouped>
			<gavp name="Flow-Description"/>
			<gavp name="ROHC-Result"/>
			<gavp name="FEC-Result"/>
		</grouped>
	</avp>
	<avp name="ROHC-Result" code="3530" mandatory="mustnot" vendor-bit="must" vendor-id="TGPP">
		<type type-name="Unsigned32"/>
	</avp>
	<avp name="FEC-Result" code="3531" mandatory="mustnot" vendor-bit="must" vendor-id="TGPP">
		<type type-name="Unsigned32"/>
	</avp>
	<avp name="ROHC-Max-CID" code="3532" mandatory="mustnot" vendor-bit="must" vendor-id="TGPP">
		<type type-name="Unsigned32"/>
	</avp>
	<avp name="MBMS-Bearer-Event-Diagnostic-Info" code="3533" mandatory="mustnot" vendor-bit="must" vendor-id="TGPP">
		<type type-name="Enumerated"/>
		<enum name="TMGI expiry" code="0"/>
		<enum name="MBMS-GW not established" code="1"/>
		<enum name="SGmb transient path failure" code="2"/>
		<enum name="SGmb non-transient path failure" code="3"/>
		<enum name="User-plane failure" code="4"/>
		<enum name="MBMS-GW permanent error" code="5"/>
		<enum name="MBMS-GW transient error" code="6"/>
	</avp>
</application>
