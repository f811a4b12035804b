%% The options of an activation (TS 29.468 clause 5.3.2). SAI 1 must be on a tunnel, and the SAIs 2 and 3 on an
%% MBMS-GW that has a delayed start and takes a local user plane.
-module(options).
-export([run/0]).

-define(CELL_LIST, 16#02).
-define(LOCAL_USER_PLANE, 16#04).
-define(IPV4V6, 16#20).

-define(OURS, {192, 0, 2, 1}).
-define(LOCAL, {192, 0, 2, 7}).
-define(LOCAL6, {16#2001, 16#DB8, 1, 0, 0, 0, 0, 7}).

run() ->
    as:connect(),
    without_features(),
    as:set(#{features => ?CELL_LIST bor ?LOCAL_USER_PLANE bor ?IPV4V6}),
    both_addresses(),
    local_user_plane().

%% The offer is not used, and there is one address.
without_features() ->
    as:set(#{features => ?CELL_LIST}),
    #{'BMSC-Address' := [?OURS]} = delayed(with_offer(as:start([], [2]))).

%% A tunnel takes no local user plane.
both_addresses() ->
    #{'MBMS-Bearer-Result' := [1], 'BMSC-Address' := [?OURS, IPv6], 'BMSC-Port' := [Port]} =
        as:bearer(with_offer(as:start([], [1]))),
    as:step(ipv4, io_lib:format("~s:~b", [inet:ntoa(?OURS), Port])),
    as:step(ipv6, io_lib:format("[~s]:~b", [inet:ntoa(IPv6), Port])).

local_user_plane() ->
    #{'BMSC-Address' := [?LOCAL, ?LOCAL6], 'BMSC-Port' := [7000]} = delayed(with_offer(as:start([], [3]))).

%% delayed activates a bearer, whose answer must come before the MBMS-GW's, and returns the response.
delayed(Request) ->
    #{'MBMS-Bearer-Result' := [16#2001], 'TMGI' := [Tmgi], 'MBMS-Flow-Identifier' := [Flow],
      'BMSC-Address' := [Address | _], 'BMSC-Port' := [Port]} = Response = as:bearer(Request),
    as:step(ongoing),
    #{'DRMP' := [5], 'MBMS-Bearer-Event-Notification' := [Event]} = as:await(event),
    #{'TMGI' := Tmgi, 'MBMS-Flow-Identifier' := Flow, 'MBMS-Bearer-Event' := 2} = Event,
    as:step(activated, io_lib:format("~s:~b", [inet:ntoa(Address), Port])),
    Response.

with_offer(Request) ->
    Request#{
        'Local-M1-Information' => [#{
            'MBMS-eNB-IP-Multicast-Address' => [{232, 1, 2, 3}], 'MBMS-GW-SSM-IP-Address' => [{192, 0, 2, 8}],
            'Common-Tunnel-Endpoint-Identifier' => [<<9:32>>]}],
        'Local-MB2-U-Information' => [#{'BMSC-Address' => [?LOCAL6, ?LOCAL], 'BMSC-Port' => [7000]}]}.
