# Case B in one dimension: along a single laminin stripe.
extends: stripes_caseB.yaml
domain: {x1: [-6, 6], x2: null}   # null removes an inherited key
layout: {order: [laminin]}
ecm: {along: x1}
initial: {along: x1}
time: {end: 24}
grid: {spacing: 0.01}
