package mb2_test

import (
	"context"
	"errors"
	"log"

	"github.com/msf-gateway/msf/msfc/mb2"
)

func ExampleClient() {
	ctx := context.Background()
	as, err := mb2.Dial(ctx, "tcp://192.0.2.1:3868", mb2.ClientOptions{
		Host: "as1.example.net", Realm: "example.net",
		Notify: func(n mb2.Notification) { log.Print("expired: ", n.Expired) },
	})
	if err != nil {
		log.Print(err)
		return
	}
	defer as.Close()

	bearer, err := as.Activate(ctx, mb2.BearerRequest{
		SAIs: []uint16{1},
		QoS:  &mb2.QoS{QCI: 65, GuaranteedBitrate: 64000, Priority: 5},
	})
	if refusal, ok := errors.AsType[*mb2.RefusedError[mb2.BearerResult]](err); ok {
		log.Print("the gateway says: ", refusal.Result)
	} else if err == nil {
		log.Printf("send the IP packets of %s in UDP to %s", bearer.TMGI, bearer.Address)
	}
}
