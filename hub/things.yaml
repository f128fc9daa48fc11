# What each kind of ImageNet's photos is on a road. Every kind that is not listed is an outlier.
known:
  car: [beach-wagon, cab, car, convertible, jeep, limousine, minivan, police-van, sports-car]
  truck: [ambulance, fire-engine, garbage-truck, moving-van, pickup, tow-truck, trailer-truck]
  bus: [bus, minibus, school-bus, streetcar, trolleybus]
  bicycle: [bicycle, bicycle-built-for-two, mountain-bike]
  motorcycle: [moped, motor-scooter, motorcycle]
  traffic light: [traffic-light]
  traffic sign: [street-sign]
  building: [barn, boathouse, castle, church, monastery, mosque, palace]
# Places, parts of known things, what people wear, and what ordinarily stands beside a road.
left_out: [
  alp, altar, apron, bakery, band-aid, bannister, barbershop, beacon, bell-cote, bench, bookshop, bow, brass,
  breakwater, breastplate, broccoli, bubble, bullet-train, bulletproof-vest, butcher-shop, car-mirror, cardigan, cardoon,
  chain-mail, chainlink-fence, chocolate-sauce, cinema, cliff, cliff-dwelling, confectionery, consomme, coral-reef,
  cowboy-hat, crutch, cuirass, daisy, dam, dining-table, dock, dome, drumstick, electric-locomotive, feather-boa,
  flagpole, flower-pot, flute, fountain, freight-car, gasmask, geyser, greenhouse, grille, grocery-store, hair-slide, hip,
  home-theater, jean, jersey, knee-pad, lakeside, library, lumbermill, mailbox, manhole-cover, maypole, maze, model-t,
  mosquito-net, oboe, odometer, organ, oxygen-mask, park-bench, parking-meter, passenger-car, patio, picket-fence, pier,
  planetarium, pole, pot, prison, promontory, racer, rapeseed, restaurant, sandbar, scoreboard, seashore, shoe-shop, shoji,
  shower-curtain, ski, sliding-door, snorkel, sombrero, space-bar, spider-web, stage, steel-arch-bridge, stone-wall, stupa,
  suspension-bridge, sweatshirt, thatch, theater-curtain, tile-roof, tobacco-shop, toyshop, train, triumphal-arch,
  unicycle, valley, vault, velvet, viaduct, volcano, water-tower, window-screen, window-shade, wing, worm-fence,
  yellow-lady-s-slipper, mobile-home, recreational-vehicle, snowplow, gas-pump, ashcan, pay-phone,
]
# Kinds that are large in the world, by COCO's names for groups. They are pasted large more often, and the photos of
# all but the furniture are also used whole.
groups:
  vehicle: [
    aircraft-carrier, airliner, airplane, airship, amphibian, barrow, bobsled, cannon, canoe, cart, catamaran,
    container-ship, crane, dogsled, fireboat, forklift, go-kart, golfcart, gondola, half-track, harvester, horse-cart,
    jinrikisha, lawn-mower, lifeboat, liner, missile, oxcart, paddlewheel, pirate, plow, schooner, shopping-cart,
    snowmobile, space-shuttle, speedboat, steam-locomotive, stretcher, submarine, tank, thresher, tractor, tricycle,
    trimaran, warplane, watercraft, wreck, yawl,
  ]
  outdoor: [apiary, balloon, barrel, cairn, carousel, hay, megalith, mountain-tent, parachute, rain-barrel, yurt]
  animal: [
    afghan-hound, appenzeller, black-grouse, black-stork, border-collie, clumber, coyote, eskimo-dog, giant-panda,
    gibbon, grey-fox, groenendael, hen, hippopotamus, ice-bear, impala, irish-terrier, komodo-dragon,
    labrador-retriever, leopard, marmot, newfoundland, otter, pelican, redbone, saluki, tibetan-terrier, wallaby,
  ]
  furniture: [
    baby-bed, barber-chair, bathtub, bookcase, bookshelf, carton, chair, chest, chiffonier, china-cabinet, cradle,
    crate, crib, desk, dishwasher, entertainment-center, file, filing-cabinet, folding-chair, four-poster, grand-piano,
    hamper, marimba, photocopier, piano, pool-table, refrigerator, rocking-chair, safe, shopping-basket, sofa, stove,
    studio-couch, table, tub, upright, wardrobe, washer,
  ]
