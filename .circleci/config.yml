version: 2.1

executors:
  virtual-machine:
    machine:
      image: ubuntu-2404:current

commands:
  install-podman:
    steps:
      - run: sudo apt-get update && sudo apt-get install --yes buildah podman python3-venv

jobs:
  lint-and-test:
    docker:
      - image: debian:bookworm
    resource_class: large
    # The container sees all of its host's cores.
    environment:
      PYTEST_XDIST_AUTO_NUM_WORKERS: "4"
    steps:
      - run: apt-get update && apt-get install --yes ca-certificates git openssh-client
      - checkout
      - run:
          name: scripts/lint, scripts/docs and scripts/test
          command: .ci/run
          no_output_timeout: 30m

  image:
    executor: virtual-machine
    steps:
      - checkout
      - install-podman
      - run:
          name: Build the image, and run both levels in it read-only
          command: scripts/check-image
          no_output_timeout: 30m
      - when:
          condition: << pipeline.git.tag >>
          steps:
            - run: podman save --output surfbayes.tar surfbayes
            - persist_to_workspace:
                root: .
                paths: [surfbayes.tar]

  publish:
    executor: virtual-machine
    steps:
      - checkout
      - install-podman
      - attach_workspace:
          at: .
      - run: podman load --input surfbayes.tar
      - run: scripts/publish-image "$CIRCLE_TAG"

workflows:
  check-and-publish:
    jobs:
      - lint-and-test:
          filters: &branches-and-tags
            tags:
              only: /.*/
      - image:
          filters: *branches-and-tags
      - publish:
          context: dockerhub # holds the credentials that scripts/publish-image reads
          requires: [lint-and-test, image]
          filters:
            branches:
              ignore: /.*/
            tags:
              only: /^v?[0-9].*/
